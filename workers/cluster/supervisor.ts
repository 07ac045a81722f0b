// Keeps a cluster of workers serving: starts them, replaces those that die or stick, and reloads them one at a time.

import cluster from "node:cluster";
import type { Socket } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { messageOf, SetupError } from "../../protocol/errors.js";
import type { SocketHandle } from "../../server/connection/transport.js";
import type { Logger } from "../../server/define/log.js";
import type { Settings } from "../../server/settings/settings.js";
import type { AppFacts, Backend } from "../backend.js";
import { PrimaryBus } from "../bus/cluster.js";
import { droppedLines, type Output } from "../log/output.js";
import { metric } from "../metrics/definitions.js";
import { loadPromClient, MergedMetrics } from "../metrics/merge.js";
import { REPORT_MS } from "../metrics/read-runtime.js";
import { within } from "../within.js";
import { Handoff } from "./handoff.js";
import { inspectorForWorkers } from "./inspector.js";
import { Launcher } from "./launch.js";
import type { ToPrimary } from "./messages.js";
import { MoveTally } from "./move-tally.js";
import { Moves } from "./moves.js";
import { WorkerProcess } from "./worker-process.js";

const CHECK_MS = 250;
/** A worker that was sent SIGTERM is replaced only after this long, since the whole group may have been sent it. */
const TERMINATED_PAUSE_MS = 100;
/** Most workers drain at once. The next is replaced only after this long, so that a reload seldom runs more than one worker extra. */
const USUAL_DRAIN_MS = 1500;
const BALANCE_MS = 1000;
const LONGEST_PAUSE_MS = 10_000;
/** A worker that served this long was no part of a crash loop. */
const STABLE_MS = 10_000;
/** With no worker left, the server ends after this many failed starts in a row. */
const MOST_FAILED_STARTS = 5;

export class Supervisor implements Backend {
  /** Set once the server has been told to stop, while it still listens. */
  shuttingDown = false;
  private readonly workers: Set<WorkerProcess> = new Set();
  /** The worker that holds each slot, which is its number in the metrics. */
  private readonly slots: Map<number, WorkerProcess> = new Map();
  /** How many times in a row each slot has lost its worker early. */
  private readonly crashes: Map<number, number> = new Map();
  private readonly launcher: Launcher;
  private readonly handoff: Handoff;
  private readonly moves: Moves;
  private readonly tally: MoveTally;
  private readonly bus: PrimaryBus;
  private readonly merged: MergedMetrics = new MergedMetrics();
  private readonly restarts = { crash: 0, stuck: 0, reload: 0 };
  private readonly stuck: WeakSet<WorkerProcess> = new WeakSet();
  private readonly retiring: WeakSet<WorkerProcess> = new WeakSet();
  private readonly stopping: AbortController = new AbortController();
  private leader: WorkerProcess | undefined = undefined;
  private started = false;
  /** Set while a reload has stopped half-way, so that the workers run different code. */
  private hasMixedCode = false;
  /** The end of the line of planned replacements, which take turns. */
  private planned: Promise<unknown> = Promise.resolve();
  private nextReload: Promise<void> | undefined = undefined;
  private readonly timers: NodeJS.Timeout[] = [];

  /** `giveUp` is called if no worker is left and none will start. `onImport` is told of the app's files, under --watch. */
  constructor(
    private readonly path: string,
    private readonly settings: Settings,
    private readonly log: Logger,
    /** Takes the workers' standard output, in place of this process's. */
    private readonly output: Output | undefined,
    private readonly giveUp: (error: Error) => void,
    private readonly onImport: (path: string) => void,
  ) {
    if (!cluster.isPrimary)
      throw new SetupError("This process is a cluster worker, and cannot have workers. Pass --workers 0.");
    this.launcher = new Launcher(path);
    this.handoff = new Handoff(settings.maxConnections);
    this.tally = new MoveTally(log);
    this.moves = new Moves(this.handoff, this.tally);
    this.bus = new PrimaryBus(Math.max(settings.maxUnsent, settings.maxMemory / 4));
  }

  private get inService(): WorkerProcess[] {
    return [...this.workers].filter((worker) => worker.phase === "serving");
  }

  get ready(): boolean {
    return this.inService.some((worker) => worker.isReady);
  }

  accept(socket: Socket): void {
    this.handoff.accept(socket);
  }

  start(): Promise<AppFacts> {
    const started = this.startAll();
    // A worker may ask to be replaced while the others are still starting.
    this.planned = started.catch(() => {});
    return started;
  }

  private async startAll(): Promise<AppFacts> {
    const workers = Array.from({ length: this.settings.workers }, (_, i) => this.spawn(i + 1));
    const [facts] = await Promise.all(workers.map((worker) => worker.loaded));
    await workers[0].prepare();
    await Promise.all(workers.map((worker) => worker.start()));
    const dead = workers.find((worker) => worker.phase !== "serving");
    if (dead !== undefined)
      throw new SetupError(`A worker ended while the others were starting (${(await dead.gone).how}).`);
    this.started = true;
    for (const worker of workers) this.install(worker);
    this.timers.push(
      setInterval(() => this.checkStuck(), CHECK_MS).unref(),
      setInterval(() => this.balance(), BALANCE_MS).unref(),
    );
    return facts;
  }

  private spawn(slot: number): WorkerProcess {
    if (this.stopping.signal.aborted) throw new SetupError("The server is stopping.");
    const worker = new WorkerProcess(
      this.launcher,
      { path: this.path, settings: this.settings, slot, inspectAt: inspectorForWorkers() },
      this.output,
      (from, message, handle) => this.onMessage(from, message, handle),
    );
    this.workers.add(worker);
    void worker.gone.then(({ how }) => this.lost(worker, how));
    return worker;
  }

  private get draining(): WorkerProcess[] {
    return [...this.workers].filter((worker) => worker.phase === "stopping");
  }

  /** Starts a worker, and gives it the slot in place of the one that holds it. That worker may still be draining afterwards. */
  private async replace(slot: number, prepare: boolean): Promise<void> {
    const { maxDraining = this.settings.workers } = this.settings;
    while (this.slots.has(slot) && this.draining.length >= maxDraining)
      await Promise.race(this.draining.map((worker) => worker.gone));
    const worker = this.spawn(slot);
    await worker.loaded;
    if (prepare) await worker.prepare();
    await worker.start();
    if (worker.phase !== "serving") throw new SetupError("The server is stopping.");
    const old = this.slots.get(slot);
    this.install(worker);
    if (old !== undefined) await within(USUAL_DRAIN_MS, old.stop(worker));
  }

  private install(worker: WorkerProcess): void {
    this.slots.set(worker.slot, worker);
    this.handoff.ready(worker);
    this.elect();
  }

  private elect(): void {
    if (this.leader !== undefined || !this.started) return;
    // The newest, so that a reload moves the role once.
    this.leader = this.inService.at(-1);
    this.leader?.send({ respack: "lead" });
  }

  private clearLeader(worker: WorkerProcess): void {
    if (this.leader !== worker) return;
    this.leader = undefined;
    this.elect();
  }

  private onMessage(worker: WorkerProcess, message: ToPrimary, handle: SocketHandle | undefined): void {
    if (worker.phase === "gone") handle?.close();
    else if ("id" in message) this.moves.handle(worker, message, handle);
    else if (message.respack === "closed") this.tally.count("reload", message.cause);
    else if (message.respack === "took") this.handoff.ready(worker);
    else if (message.respack === "missed") this.handoff.missed(worker);
    else if (message.respack === "connections") this.handoff.counted(worker, message.counts);
    else if (message.respack === "bus") this.bus.handle(worker, message.requests);
    else if (message.respack === "alive") this.merged.report(worker, message.metrics, message.calls);
    else if (message.respack === "imported") this.onImport(message.path);
    else if (message.respack === "resigned") this.clearLeader(worker);
    else if (message.respack === "terminated") void this.retire(worker, "reload");
    else if (message.respack === "faulted") void this.retire(worker, "crash");
    else if (message.respack === "crashed") {
      worker.abandon();
      this.vacate(worker, "an uncaught error");
    }
  }

  /** Replaces a worker that still serves. Its calls finish, and no caller notices. */
  private async retire(worker: WorkerProcess, reason: "reload" | "crash"): Promise<void> {
    if (this.retiring.has(worker) || worker.phase === "stopping") return;
    this.retiring.add(worker);
    if (reason === "crash") this.forgetCrashesIfStable(worker);
    await (reason === "crash" ? this.pauseAfterCrash(worker.slot) : this.pause(TERMINATED_PAUSE_MS));
    await this.inTurn(async () => {
      if (worker.phase !== "serving" || this.shuttingDown || this.stopping.signal.aborted) return;
      await this.replace(worker.slot, false);
      this.restarts[reason]++;
    }).catch((error: unknown) => {
      if (!this.stopping.signal.aborted)
        this.log.error(`A worker could not be replaced, and goes on serving. ${messageOf(error)}`);
    });
    this.retiring.delete(worker);
  }

  private lost(worker: WorkerProcess, how: string): void {
    this.workers.delete(worker);
    this.merged.retire(worker);
    this.handoff.lost(worker);
    this.moves.lost(worker);
    this.bus.forget(worker);
    this.clearLeader(worker);
    this.vacate(worker, how);
  }

  /** Gives the slot of a worker that serves no more to a new worker. */
  private vacate(worker: WorkerProcess, how: string): void {
    if (this.slots.get(worker.slot) !== worker) return;
    this.slots.delete(worker.slot);
    if (this.stopping.signal.aborted) return;
    this.restarts[this.stuck.has(worker) ? "stuck" : "crash"]++;
    if (!this.stuck.has(worker))
      this.log.error({ worker: worker.pid }, `A worker ended (${how}), and is being replaced.`);
    this.forgetCrashesIfStable(worker);
    void this.refill(worker.slot);
  }

  private forgetCrashesIfStable(worker: WorkerProcess): void {
    if (Date.now() - worker.bornAt > STABLE_MS) this.crashes.delete(worker.slot);
  }

  /** Counts a crash of the slot, and waits the longer the more it has had in a row. */
  private async pauseAfterCrash(slot: number): Promise<void> {
    const crashes = this.crashes.get(slot) ?? 0;
    this.crashes.set(slot, crashes + 1);
    if (crashes > 0) await this.pause(Math.min(100 * 2 ** (crashes - 1), LONGEST_PAUSE_MS));
  }

  private pause(ms: number): Promise<void> {
    return delay(ms, undefined, { signal: this.stopping.signal }).catch(() => {});
  }

  private async refill(slot: number): Promise<void> {
    const { signal } = this.stopping;
    let shown = "";
    for (let failures = 1; ; failures++) {
      await this.pauseAfterCrash(slot);
      if (signal.aborted || this.slots.has(slot)) return;
      try {
        return await this.replace(slot, false);
      } catch (error) {
        if (signal.aborted) return;
        if (failures >= MOST_FAILED_STARTS && this.inService.length === 0) return this.giveUp(error as Error);
        if (messageOf(error) !== shown)
          this.log.error(`A new worker did not start, and will be tried again. ${messageOf(error)}`);
        shown = messageOf(error);
      }
    }
  }

  // Counted in ticks, so that a pause of the whole machine does not look like every worker being stuck.
  private checkStuck(): void {
    const { stuckTimeout } = this.settings;
    for (const worker of this.inService) {
      worker.silence += CHECK_MS;
      if (worker.isInspected) continue;
      if (stuckTimeout === 0 || worker.silence <= stuckTimeout + REPORT_MS + CHECK_MS || this.stuck.has(worker))
        continue;
      this.log.error(
        { worker: worker.pid },
        `A worker's event loop stood still for ${stuckTimeout} ms, so it is being replaced (--stuck-timeout).`,
      );
      this.stuck.add(worker);
      worker.kill();
    }
  }

  private balance(): void {
    const { inService } = this;
    const isSettled = inService.every((worker) => !worker.isOutdated && worker.silence <= REPORT_MS + CHECK_MS);
    this.moves.tick(inService, isSettled && !this.shuttingDown && !this.hasMixedCode);
    // A worker is also replaced outside a reload, and a move may end after its old worker has.
    if (this.workers.size === inService.length && isSettled) this.tally.logClosed("reload");
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.planned.then(work);
    this.planned = done.catch(() => {});
    return done;
  }

  /** Reloads that are asked for while one is under way are done together, after it. A reload ends when its old workers have. */
  reload(): Promise<void> {
    let old: WorkerProcess[] = [];
    this.nextReload ??= this.inTurn(async () => {
      this.nextReload = undefined;
      // The first scrape needs this package, and the release that has it may be removed after the reload.
      if (this.settings.metrics) await loadPromClient();
      old = this.inService;
      for (const worker of old) worker.isOutdated = true;
      try {
        for (let slot = 1; slot <= this.settings.workers; slot++) {
          await this.replace(slot, slot === 1);
          this.hasMixedCode = slot < this.settings.workers;
          this.restarts.reload++;
        }
      } finally {
        for (const worker of old) worker.isOutdated = false;
        this.handoff.deal();
      }
    }).then(async () => {
      await Promise.all(old.map((worker) => worker.gone));
      this.tally.logClosed("reload");
    });
    return this.nextReload;
  }

  metrics(): Promise<string> {
    const { inService } = this;
    // A blocked worker cannot report its own lag, but its silence tells it.
    const lags = inService.map(({ silence, slot }) => ({
      value: Math.max(0, silence - REPORT_MS - CHECK_MS) / 1000,
      labels: { worker: slot },
    }));
    return this.merged.render([
      metric("event_loop_lag_seconds", lags),
      metric("workers", inService.length),
      this.tally.metric,
      metric("log_lines_dropped_total", droppedLines()),
      metric(
        "worker_restarts_total",
        Object.entries(this.restarts).map(([reason, value]) => ({ value, labels: { reason } })),
      ),
    ]);
  }

  async stop(): Promise<boolean> {
    this.stopping.abort();
    const stops = [...this.workers].map(async (worker) => {
      const served = worker.phase === "serving";
      return (await worker.stop()) || !served;
    });
    this.handoff.close();
    const clean = (await Promise.all(stops)).every(Boolean);
    for (const timer of this.timers) clearInterval(timer);
    return clean;
  }

  /** Ends the workers at once. */
  kill(): void {
    this.stopping.abort();
    for (const worker of this.workers) worker.kill();
  }
}
