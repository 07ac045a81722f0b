// The only use of Node's private API: reading an accepted socket into our own buffer, writing straight to its
// descriptor, and handing it on unread. It is probed at start, and where it does not work, sockets are used the ordinary way.

import { once } from "node:events";
import { writeSync, writevSync } from "node:fs";
import { type AddressInfo, connect, createServer, Socket, type SocketConstructorOpts } from "node:net";
import type { SocketHandle } from "../connection/transport.js";

interface WithHandle {
  _handle: { fd?: number; useUserBuffer?: unknown; readStop(): void; reading: boolean; close(): void } | null;
}

// One for all sockets: each read is dealt with before the next begins.
const readBuffer = Buffer.allocUnsafeSlow(256 << 10);

/** Takes a socket's handle away, and finishes the socket. The connection stays open. */
export function takeHandle(socket: Socket): SocketHandle {
  const handle = (socket as unknown as WithHandle)._handle as NonNullable<WithHandle["_handle"]>;
  // Node would discard whatever it read from now on.
  handle.readStop();
  handle.reading = false;
  (socket as unknown as WithHandle)._handle = null;
  socket.destroy();
  return handle;
}

/** Makes a socket of a handle, which reads into the shared buffer. `onRead` may give another place for the next read. */
export function adopt(handle: SocketHandle, onRead: (bytes: Buffer, length: number) => Buffer | undefined): Socket {
  let change: Buffer | undefined = readBuffer;
  const callback = (length: number, bytes: Buffer): boolean => {
    change = onRead(bytes, length) ?? (bytes === readBuffer ? undefined : readBuffer);
    return true;
  };
  // Node asks for this at the start and after each read. Without an answer, it keeps the buffer that it has.
  const buffer = (): Buffer | undefined => change;
  return new Socket({ handle, allowHalfOpen: true, onread: { buffer, callback } } as SocketConstructorOpts);
}

export function canAdopt(socket: Socket): boolean {
  return typeof (socket as unknown as WithHandle)._handle?.useUserBuffer === "function";
}

/**
 * Writes what the kernel will take now, and says how much that was. Nothing else may be waiting in the socket.
 * It spares the request object and the tick of `socket.write`.
 */
export function writeNow(socket: Socket, bytes: Buffer, length: number): number {
  const fd = (socket as unknown as WithHandle)._handle?.fd ?? -1;
  if (fd < 0) return 0;
  try {
    return writeSync(fd, bytes, 0, length);
  } catch {
    // A full buffer or a lost peer: the ordinary write that follows waits for the one and reports the other.
    return 0;
  }
}

export function writePiecesNow(socket: Socket, pieces: Uint8Array[]): number {
  const fd = (socket as unknown as WithHandle)._handle?.fd ?? -1;
  try {
    return fd < 0 ? 0 : writevSync(fd, pieces);
  } catch {
    return 0;
  }
}

/** Tries a round trip through an adopted socket on loopback. */
export async function pooledSocketsWork(): Promise<boolean> {
  const signal = AbortSignal.timeout(2000);
  const server = createServer({ pauseOnConnect: true });
  const sockets: Socket[] = [];
  const track = (socket: Socket): Socket => {
    sockets.push(socket.on("error", () => {}));
    return socket;
  };
  try {
    // `exclusive` keeps a cluster worker from asking its primary for the port.
    await once(server.listen({ host: "127.0.0.1", port: 0, exclusive: true }), "listening", { signal });
    const client = track(connect((server.address() as AddressInfo).port, "127.0.0.1"));
    const accepted = track((await once(server, "connection", { signal }))[0]);
    if (!canAdopt(accepted)) return false;
    const adopted = track(
      adopt(takeHandle(accepted), (bytes, length) => {
        if (writeNow(adopted, bytes, length) === 0) adopted.write(Buffer.from(bytes.subarray(0, length)));
        return undefined;
      }),
    );
    client.write("?");
    return String((await once(client, "data", { signal }))[0]) === "?";
  } catch {
    return false;
  } finally {
    for (const socket of sockets) socket.destroy();
    server.close();
  }
}
