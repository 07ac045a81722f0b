// Deals accepted sockets out to the workers: each to a worker that its peer has the fewest connections to, and then to the
// worker that has the fewest of all. node:cluster can deal sockets itself, but only in turn. It also closes the port whenever no
// worker is up, and a socket that it was handing to a worker that died stays open and unanswered for ever.

import type { Socket } from "node:net";
import { errorReply } from "../../protocol/errors.js";
import { plainAddress } from "../../server/settings/networks.js";
import type { WorkerProcess } from "./worker-process.js";

/** A socket waits this long for the worker that suits it best. A worker that takes longer is blocked, and is passed over. */
const PATIENCE_MS = 20;

/** A socket that needs a worker: one that has just been accepted, or one that is moving. */
export interface Deliverable {
  /** The peer's address, or undefined if the peer is gone. */
  readonly address: string | undefined;
  /** Whether the socket goes to the worker with the fewest connections, whatever its peer has there. */
  readonly evensTotals?: boolean;
  /** Whether the worker may have the socket. */
  suits(worker: WorkerProcess): boolean;
  sendTo(worker: WorkerProcess): void;
  /** Whether another worker may be sent the socket, if the first ended before it said that it took the socket. */
  readonly maySendAgain: boolean;
  /** Closes the primary's copy. Unless the socket was `taken`, that closes the connection. */
  release(outcome: "taken" | "no-room" | "dropped"): void;
}

interface Member {
  counts: Map<string, number>;
  total: number;
  /** The socket that the worker has been sent and has not taken yet. Node sends a worker only one at a time. */
  underway: { socket: Deliverable; since: number } | undefined;
  /** A worker that sends sockets itself may read from a socket before its word that it took the socket has left. */
  hasSent: boolean;
}

class Accepted implements Deliverable {
  readonly maySendAgain = true;

  constructor(private readonly socket: Socket) {}

  get address(): string | undefined {
    const { destroyed, remoteAddress, localPort } = this.socket;
    // A TCP socket that has an end here and none there has been reset by its peer.
    if (destroyed || (remoteAddress === undefined && localPort !== undefined)) return undefined;
    return remoteAddress === undefined ? "" : plainAddress(remoteAddress);
  }

  suits(): boolean {
    return true;
  }

  sendTo(worker: WorkerProcess): void {
    worker.send({ respack: "socket" }, this.socket);
  }

  release(outcome: "taken" | "no-room" | "dropped"): void {
    const { socket } = this;
    if (outcome === "no-room") socket.end(`-${errorReply.tooManyClients.line}\r\n`, () => socket.destroy());
    else socket.destroy();
  }
}

export class Handoff {
  private waiting: Deliverable[] = [];
  /** The worker that was last dealt a socket comes last, so that equals take turns. */
  private readonly members: Map<WorkerProcess, Member> = new Map();
  private timer: NodeJS.Timeout | undefined = undefined;
  private isClosed = false;

  constructor(private readonly mostWaiting: number) {}

  accept(socket: Socket): void {
    const accepted = new Accepted(socket.on("error", () => {}));
    if (this.waiting.length >= this.mostWaiting) accepted.release("no-room");
    else this.deliver(accepted);
  }

  deliver(socket: Deliverable): void {
    if (this.isClosed) socket.release("dropped");
    else this.waiting.push(socket);
    this.deal();
  }

  /** How many connections the worker has. */
  totalOf(worker: WorkerProcess): number {
    return this.members.get(worker)?.total ?? 0;
  }

  /** The worker has been told to give connections away. */
  noteSender(worker: WorkerProcess): void {
    const member = this.members.get(worker);
    if (member !== undefined) member.hasSent = true;
  }

  /** The worker has started, or has taken the socket that it was sent. */
  ready(worker: WorkerProcess): void {
    if (!this.members.has(worker))
      this.members.set(worker, { counts: new Map(), total: 0, underway: undefined, hasSent: false });
    this.endDelivery(worker, "taken");
  }

  /** The worker had no descriptor for the socket that it was sent. */
  missed(worker: WorkerProcess): void {
    this.endDelivery(worker, "no-room");
  }

  private endDelivery(worker: WorkerProcess, outcome: "taken" | "no-room"): void {
    const member = this.members.get(worker);
    member?.underway?.socket.release(outcome);
    if (member !== undefined) member.underway = undefined;
    this.deal();
  }

  /** The worker's own count replaces the count of what it was dealt, since connections close. */
  counted(worker: WorkerProcess, counts: Record<string, number>): void {
    const member = this.members.get(worker);
    if (member === undefined) return;
    member.counts = new Map(Object.entries(counts));
    member.total = Object.values(counts).reduce((sum, count) => sum + count, 0);
  }

  /** The worker is gone. Nothing has been read from a new socket that it did not take, so another can. */
  lost(worker: WorkerProcess): void {
    const { underway, hasSent } = this.members.get(worker) ?? {};
    this.members.delete(worker);
    if (underway?.socket.maySendAgain && !hasSent && !this.isClosed) this.waiting.unshift(underway.socket);
    else underway?.socket.release("dropped");
    this.deal();
  }

  /** A worker that a reload is going to replace gets a socket only if no other worker can. */
  private choose(socket: Deliverable, address: string): [WorkerProcess, Member] | undefined {
    const now = Date.now();
    const fromPeer = ({ counts }: Member): number => counts.get(address) ?? 0;
    const serving = [...this.members].filter(([worker]) => worker.phase === "serving" && socket.suits(worker));
    const staying = serving.filter(([worker]) => !worker.isOutdated);
    return (staying.length > 0 ? staying : serving)
      .filter(([, { underway }]) => underway === undefined || now - underway.since < PATIENCE_MS)
      .sort(([, a], [, b]) => (socket.evensTotals ? 0 : fromPeer(a) - fromPeer(b)) || a.total - b.total)[0];
  }

  /** To be called also when a worker's `isOutdated` has changed. */
  deal(): void {
    clearTimeout(this.timer);
    for (let at = 0; at < this.waiting.length; ) {
      const socket = this.waiting[at];
      const { address } = socket;
      const [worker, member] = (address === undefined ? undefined : this.choose(socket, address)) ?? [];
      if (address === undefined) this.waiting.splice(at, 1)[0].release("dropped");
      else if (worker === undefined || member === undefined) {
        // A moving socket suits only some workers, and must not hold the new sockets up.
        if (socket.maySendAgain) return;
        at++;
      } else if (member.underway !== undefined) {
        this.timer = setTimeout(() => this.deal(), PATIENCE_MS);
        return;
      } else {
        this.waiting.splice(at, 1);
        member.underway = { socket, since: Date.now() };
        member.counts.set(address, (member.counts.get(address) ?? 0) + 1);
        member.total++;
        this.members.delete(worker);
        this.members.set(worker, member);
        socket.sendTo(worker);
        worker.send({ respack: "sent" });
      }
    }
  }

  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    for (const socket of this.waiting.splice(0)) socket.release("dropped");
  }
}
