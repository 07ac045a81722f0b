// Deals accepted sockets out to the workers: each to a worker that its peer has the fewest connections to, and then to the
// worker that has the fewest of all. node:cluster can deal sockets itself, but only in turn. It also closes the port whenever no
// worker is up, and a socket that it was handing to a worker that died stays open and unanswered for ever.

import type { Socket } from "node:net";
import { errorReply } from "../../protocol/errors.js";
import { plainAddress } from "../../server/settings/networks.js";
import type { WorkerProcess } from "./worker-process.js";

/** A socket waits this long for the worker that suits it best. A worker that takes longer is blocked, and is passed over. */
const PATIENCE_MS = 20;

interface Member {
  counts: Map<string, number>;
  total: number;
  /** The socket that the worker has been sent and has not taken yet. Node sends a worker only one at a time. */
  underway: { socket: Socket; since: number } | undefined;
}

function turnAway(socket: Socket): void {
  socket.end(`-${errorReply.tooManyClients.line}\r\n`, () => socket.destroy());
}

const addressOf = ({ remoteAddress }: Socket): string =>
  remoteAddress === undefined ? "" : plainAddress(remoteAddress);

export class Handoff {
  private waiting: Socket[] = [];
  /** The worker that was last dealt a socket comes last, so that equals take turns. */
  private readonly members: Map<WorkerProcess, Member> = new Map();
  private timer: NodeJS.Timeout | undefined = undefined;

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
    const member = this.members.get(worker) ?? { counts: new Map(), total: 0, underway: undefined };
    this.members.set(worker, member);
    member.underway?.socket.destroy();
    member.underway = undefined;
    this.deal();
  }

  /** The worker's own count replaces the count of what it was dealt, since connections close. */
  counted(worker: WorkerProcess, counts: Record<string, number>): void {
    const member = this.members.get(worker);
    if (member === undefined) return;
    member.counts = new Map(Object.entries(counts));
    member.total = Object.values(counts).reduce((sum, count) => sum + count, 0);
  }

  /** The worker had no descriptor for the socket that it was sent. */
  missed(worker: WorkerProcess): void {
    const member = this.members.get(worker);
    if (member?.underway !== undefined) turnAway(member.underway.socket);
    if (member !== undefined) member.underway = undefined;
    this.deal();
  }

  /** The worker is gone. Nothing has been read from a socket that it did not take, so another can. */
  lost(worker: WorkerProcess): void {
    const socket = this.members.get(worker)?.underway?.socket;
    this.members.delete(worker);
    if (socket !== undefined) this.waiting.unshift(socket);
    this.deal();
  }

  private choose(address: string): [WorkerProcess, Member] | undefined {
    const now = Date.now();
    const fromPeer = ({ counts }: Member): number => counts.get(address) ?? 0;
    return [...this.members]
      .filter(
        ([worker, { underway }]) =>
          worker.phase === "serving" && (underway === undefined || now - underway.since < PATIENCE_MS),
      )
      .sort(([, a], [, b]) => fromPeer(a) - fromPeer(b) || a.total - b.total)[0];
  }

  private deal(): void {
    clearTimeout(this.timer);
    for (let socket = this.waiting[0]; socket !== undefined; socket = this.waiting[0]) {
      // A TCP socket that has an end here and none there has been reset by its peer.
      if (socket.destroyed || (socket.remoteAddress === undefined && socket.localPort !== undefined)) {
        this.waiting.shift()?.destroy();
        continue;
      }
      const address = addressOf(socket);
      const [worker, member] = this.choose(address) ?? [];
      if (worker === undefined || member === undefined) return;
      if (member.underway !== undefined) {
        this.timer = setTimeout(() => this.deal(), PATIENCE_MS);
        return;
      }
      this.waiting.shift();
      member.underway = { socket, since: Date.now() };
      member.counts.set(address, (member.counts.get(address) ?? 0) + 1);
      member.total++;
      this.members.delete(worker);
      this.members.set(worker, member);
      worker.send("socket", socket);
      worker.send("sent");
    }
  }

  close(): void {
    clearTimeout(this.timer);
    for (const socket of this.waiting) socket.destroy();
    this.waiting = [];
  }
}
