// A worker's end of the messages by which connections move between workers.

import type { SocketHandle } from "../../server/connection/transport.js";
import type { Connections } from "../../server/connections.js";
import { Receiver } from "../../server/moves/receiver.js";
import { Sender } from "../../server/moves/sender.js";
import { type Departure, readSnapshot } from "../../server/moves/snapshot.js";
import { SocketTransport } from "../../server/net/socket-transport.js";
import type { MoveToPrimary, MoveToWorker } from "./messages.js";

/** It resolves once the message has left this process, or cannot. */
type Report = (message: MoveToPrimary, handle?: SocketHandle) => Promise<void>;

export class WorkerMoves {
  readonly sender: Sender;
  private readonly receiver: Receiver;
  private arriving = { id: "", snapshot: "" };

  constructor(
    private readonly connections: Connections,
    private readonly report: Report,
  ) {
    this.receiver = new Receiver(connections);
    this.sender = new Sender(connections, {
      departed: (departure) => this.send(departure),
      tail: (id, messages) => void report({ respack: "tail", id, messages: messages?.toString("base64") }),
    });
  }

  private send({ handle, snapshot, ...facts }: Departure): void {
    const { id } = facts;
    void this.report({ respack: "departing", ...facts, snapshot: snapshot.toString("base64") });
    void this.report({ respack: "leaving-socket", id }, handle).then(() => handle.close());
    void this.report({ respack: "departed", id });
  }

  handle(message: MoveToWorker, handle: SocketHandle | undefined): void {
    if (message.respack === "give") this.sender.give(message.count);
    else if (message.respack === "move-ended") this.sender.ended(message.id);
    else if (message.respack === "arriving") this.arriving = message;
    else if (message.respack === "moved-socket") this.takeOver(handle as SocketHandle);
    else
      this.receiver.tail(
        message.id,
        message.messages === undefined ? undefined : Buffer.from(message.messages, "base64"),
      );
  }

  private takeOver(handle: SocketHandle): void {
    const { id } = this.arriving;
    const snapshot = readSnapshot(Buffer.from(this.arriving.snapshot, "base64"));
    const { address, port } = snapshot;
    this.arriving = { id: "", snapshot: "" };
    const { connection } = new SocketTransport(this.connections, handle, { address, port, certificate: undefined });
    void this.receiver
      .receive(id, snapshot, connection)
      .then((isServed) => this.report({ respack: "arrived", id, isServed }));
  }
}
