/** A socket that nothing reads. Node can send it to another process. */
export interface SocketHandle {
  close(): void;
}

/** The way to the peer. A socket is one, and a test may supply another. */
export interface Transport {
  /** Sends the first `length` bytes. They may be overwritten once this returns. */
  send(bytes: Buffer, length: number): void;
  /** Like `send`, for bytes that lie in several places. */
  sendPieces(pieces: Uint8Array[]): void;
  /** How many bytes wait to be sent. */
  readonly unsent: number;
  /** The address and the port at this end, if there are such. */
  readonly local?: { address: string; port: number };
  pause(): void;
  resume(): void;
  /** Closes in good order, once everything is sent. */
  end(): void;
  destroy(): void;
  readonly canDetach: boolean;
  /** Whether the socket is in the middle of a write, so that nobody knows how much of the write has left. */
  readonly isWriting: boolean;
  /** While output is held, no further write begins. */
  holdOutput(isHeld: boolean): void;
  /** A copy of the bytes that wait to be sent. No write may be under way. */
  copyUnsent(): Buffer;
  /** Stops reading, and gives the socket up for another process. */
  detach(): SocketHandle;
}
