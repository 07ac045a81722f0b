// A worker's end of the messages by which connections move between workers.

import type { SocketHandle } from "../../server/connection/transport.js";
import type { Connections } from "../../server/connections.js";
import { Receiver } from "../../server/moves/receiver.js";
import { Sender } from "../../server/moves/sender.js";
import { type Departure, readSnapshot } from "../../server/moves/snapshot.js";
import { SocketTransport } from "../../server/net/socket-transport.js";
import type { MoveToWorker, ToPrimary } from "./messages.js";

/** It resolves once the message has left this process, or cannot. */
type Report = (message: ToPrimary, handle?: SocketHandle) => Promise<void>;

/** One message of 40 MB took over twice as long as its pieces, and held up all the others meanwhile. */
const PIECE_BYTES = 48 << 10;

export class WorkerMoves {
  readonly sender: Sender;
  readonly receiver: Receiver;
  private readonly arriving: Buffer[] = [];

  constructor(
    private readonly connections: Connections,
    private readonly report: Report,
    extended: () => void,
  ) {
    this.receiver = new Receiver(connections);
    this.sender = new Sender(connections, {
      departed: (departure) => void this.send(departure),
      closed: (cause) => void report({ respack: "closed", cause }),
      extended,
      tail: (id, messages) => void report({ respack: "tail", id, messages: messages?.toString("base64") }),
    });
  }

  private async send({ handle, snapshot, ...facts }: Departure): Promise<void> {
    const { id } = facts;
    void this.report({ respack: "departing", ...facts });
    for (let at = 0; at < snapshot.length; at += PIECE_BYTES)
      await this.report({ respack: "piece", id, piece: snapshot.toString("base64", at, at + PIECE_BYTES) });
    void this.report({ respack: "leaving-socket", id }, handle);
    // libuv is done with a handle once sendmsg returns, but macOS can lose a descriptor that is closed before the receiver has it.
    // Node holds the next message back until the receiver has acknowledged the handle.
    await this.report({ respack: "departed", id });
    handle.close();
  }

  handle(message: MoveToWorker, handle: SocketHandle | undefined): void {
    if (message.respack === "give") this.sender.give(message.count);
    else if (message.respack === "move-ended") this.sender.ended(message.id, message.outcome);
    else if (message.respack === "arriving") this.arriving.push(Buffer.from(message.piece, "base64"));
    else if (message.respack === "moved-socket") this.takeOver(message.id, handle as SocketHandle);
    else
      this.receiver.tail(
        message.id,
        message.messages === undefined ? undefined : Buffer.from(message.messages, "base64"),
      );
  }

  /** The socket for the snapshot that has just come was lost. */
  missed(): void {
    this.arriving.length = 0;
  }

  private takeOver(id: string, handle: SocketHandle): void {
    const snapshot = readSnapshot(Buffer.concat(this.arriving.splice(0)));
    const { address, port } = snapshot;
    const { connection } = new SocketTransport(this.connections, handle, { address, port, certificate: undefined });
    void this.receiver
      .receive(id, snapshot, connection)
      .then((outcome) => this.report({ respack: "arrived", id, outcome }));
  }
}
