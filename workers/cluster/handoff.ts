// Deals accepted sockets out to the workers in turn.
// node:cluster can do this itself, but it closes the port whenever no worker is up, and a socket that it was
// handing to a worker that died stays open and unanswered for ever.

import type { Socket } from "node:net";
import { errorReply } from "../../protocol/errors.js";
import type { WorkerProcess } from "./worker-process.js";

function turnAway(socket: Socket): void {
  socket.end(`-${errorReply.tooManyClients.line}\r\n`, () => socket.destroy());
}

export class Handoff {
  private waiting: Socket[] = [];
  /** Workers that have taken their last socket, longest idle first. A blocked worker is not here, and so gets no more. */
  private free: WorkerProcess[] = [];
  private readonly underway: Map<WorkerProcess, Socket> = new Map();

  constructor(private readonly mostWaiting: number) {}

  accept(socket: Socket): void {
    socket.on("error", () => {});
    if (this.waiting.length >= this.mostWaiting) {
      turnAway(socket);
      return;
    }
    this.waiting.push(socket);
    this.deal();
  }

  /** The worker has started, or has taken the socket that it was sent. */
  ready(worker: WorkerProcess): void {
    this.underway.get(worker)?.destroy();
    this.underway.delete(worker);
    this.free.push(worker);
    this.deal();
  }

  /** The worker had no descriptor for the socket that it was sent. */
  missed(worker: WorkerProcess): void {
    const socket = this.underway.get(worker);
    this.underway.delete(worker);
    if (socket !== undefined) turnAway(socket);
    this.ready(worker);
  }

  /** The worker is gone. Nothing has been read from a socket that it did not take, so another can. */
  lost(worker: WorkerProcess): void {
    const socket = this.underway.get(worker);
    this.underway.delete(worker);
    if (socket !== undefined) this.waiting.unshift(socket);
    this.deal();
  }

  private deal(): void {
    this.free = this.free.filter((worker) => worker.phase === "serving");
    while (this.waiting.length > 0 && this.free.length > 0) {
      const socket = this.waiting.shift() as Socket;
      if (socket.destroyed) continue;
      const worker = this.free.shift() as WorkerProcess;
      this.underway.set(worker, socket);
      worker.send("socket", socket);
      worker.send("sent");
    }
  }

  close(): void {
    for (const socket of this.waiting) socket.destroy();
    this.waiting = [];
  }
}
