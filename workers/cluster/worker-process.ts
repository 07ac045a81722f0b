// The primary's view of one cluster worker.

import type { Worker } from "node:cluster";
import type { Socket } from "node:net";
import { SetupError } from "../../protocol/errors.js";
import { timerDelay } from "../../protocol/timer.js";
import type { SocketHandle } from "../../server/connection/transport.js";
import { obstacleBetween } from "../../server/moves/snapshot.js";
import { type AppFacts, HOOK_GRACE_MS, REPORT_GRACE_MS } from "../backend.js";
import type { BusEvent, BusMember } from "../bus/cluster.js";
import { type Output, standardOutputs } from "../log/output.js";
import { relayLines } from "../log/relay.js";
import { within } from "../within.js";
import type { Launcher } from "./launch.js";
import type { Assignment, ToPrimary, ToWorker } from "./messages.js";

/** How long the last of a worker's output is waited for, once the worker has ended. */
const LAST_OUTPUT_MS = 200;

export class WorkerProcess implements BusMember {
  phase: "starting" | "serving" | "stopping" | "gone" = "starting";
  /** For how long it has not been heard from. The supervisor counts this up. */
  silence = 0;
  /** What the app's `ready` hook last said. */
  isReady = true;
  /** Whether a reload is going to replace the worker. */
  isOutdated = false;
  /** Whether a debugger can attach, and so may stop its event loop. */
  isInspected = false;
  moves: AppFacts["moves"] = undefined;
  readonly slot: number;
  readonly bornAt: number = Date.now();
  readonly loaded: Promise<AppFacts>;
  /** Resolves once the process has ended and its last message has been read. */
  readonly gone: Promise<{ clean: boolean; how: string }>;
  private readonly worker: Worker;
  private awaited:
    | { answer: ToPrimary["respack"]; resolve(message: ToPrimary): void; reject(error: Error): void }
    | undefined;
  /** Kills a worker that outlasts its time to stop. */
  private stopTimer: NodeJS.Timeout | undefined = undefined;
  private failure: SetupError | undefined = undefined;

  constructor(
    launcher: Launcher,
    private readonly assignment: Assignment,
    private readonly output: Output | undefined,
    onMessage: (worker: WorkerProcess, message: ToPrimary, handle: SocketHandle | undefined) => void,
  ) {
    this.slot = assignment.slot;
    // A terminal keeps each write whole by itself, and an app may want to know that it has one.
    const outputs = [process.stdout, process.stderr].map(({ isTTY }) => (isTTY && !output ? "inherit" : "pipe"));
    this.worker = launcher.fork(assignment, outputs);
    // Sending to a worker that has just died fails, and its end is dealt with below.
    this.worker.on("error", () => {});
    this.worker.on("message", (message: ToPrimary | undefined, handle?: SocketHandle) => {
      if (message?.respack === undefined) return;
      this.silence = 0;
      if (message.respack === "failed") this.failure ??= new SetupError(message.message);
      if (message.respack === "extended") this.stopTimer?.refresh();
      if (message.respack === "alive") this.isInspected = message.isInspected;
      if (message.respack === "readiness") this.isReady = message.isReady;
      if (message.respack === this.awaited?.answer) this.awaited.resolve(message);
      if (message.respack === "loaded") this.moves = message.facts.moves;
      onMessage(this, message, handle);
    });
    this.gone = this.watchEnd();
    this.loaded = this.expect("loaded", true).then((message) => (message as { facts: AppFacts }).facts);
  }

  get pid(): number | undefined {
    return this.worker.process.pid;
  }

  private async watchEnd(): Promise<{ clean: boolean; how: string }> {
    const child = this.worker.process;
    const relays = (["stdout", "stderr"] as const).map(
      (name) => child[name] && relayLines(child[name], (name === "stdout" && this.output) || standardOutputs()[name]),
    );
    const how = await new Promise<string>((resolve) => {
      child.once("exit", (code, signal) => resolve(signal ?? `exit code ${code}`));
      child.once("error", (error) => child.pid === undefined && resolve(error.message));
    });
    // Messages may still be in the pipe. Node holds `disconnect` back for ever if a socket was on its way, hence the timer.
    if (child.connected) {
      await new Promise((resolve) => {
        const timer = setTimeout(resolve, 50);
        child.once("disconnect", () => resolve(clearTimeout(timer)));
      });
    }
    // A process that the app has started may keep the pipes open. It must not keep this process alive.
    await within(LAST_OUTPUT_MS, Promise.all(relays));
    for (const pipe of [child.stdout, child.stderr]) if (pipe?.destroyed === false) (pipe as Socket).unref();
    this.phase = "gone";
    this.failure ??= new SetupError(`A worker ended while it was starting (${how}).`);
    this.awaited?.reject(this.failure);
    return { clean: child.exitCode === 0, how };
  }

  private async expect(answer: ToPrimary["respack"], limited: boolean): Promise<ToPrimary> {
    if (this.phase === "gone") throw this.failure;
    const { startTimeout } = this.assignment.settings;
    const giveUp = (): void => {
      this.failure ??= new SetupError(`The app did not start within ${startTimeout} ms (--start-timeout).`);
      this.kill();
    };
    const timer = limited && startTimeout > 0 ? setTimeout(giveUp, startTimeout) : undefined;
    try {
      return await new Promise((resolve, reject) => {
        this.awaited = { answer, resolve, reject };
      });
    } finally {
      clearTimeout(timer);
    }
  }

  send(message: ToWorker, socket?: Socket | SocketHandle): void {
    if (this.worker.isConnected())
      this.worker.send(message, socket as Socket | undefined, { keepOpen: true }, () => {});
  }

  sendEvents(events: BusEvent[], sent: () => void): void {
    if (this.worker.isConnected()) this.worker.send({ respack: "bus", events }, sent);
  }

  /** A migration takes as long as it takes, so this has no time limit. */
  async prepare(): Promise<void> {
    this.send({ respack: "prepare" });
    await this.expect("prepared", false);
  }

  async start(): Promise<void> {
    this.send({ respack: "start" });
    await this.expect("started", true);
    if (this.phase === "starting") this.phase = "serving";
  }

  /** Lets it finish, and kills it if it outlasts its time. Says whether it ended well. Its connections may move to the `successor`. */
  async stop(successor?: WorkerProcess): Promise<boolean> {
    if (this.phase === "starting" && this.awaited?.answer === "loaded") this.kill();
    else
      this.send({ respack: "stop", replaced: successor && { obstacle: obstacleBetween(this.moves, successor.moves) } });
    if (this.phase !== "gone") this.phase = "stopping";
    const timer = setTimeout(
      () => this.kill(),
      timerDelay(this.assignment.settings.drainTimeout + HOOK_GRACE_MS + (successor ? 2000 : 1000)),
    );
    if (successor) this.stopTimer = timer;
    const { clean } = await this.gone;
    clearTimeout(timer);
    return clean;
  }

  /** The worker has crashed, and ends by itself. It is killed if it does not. */
  abandon(): void {
    this.phase = "stopping";
    const timer = setTimeout(() => this.kill(), REPORT_GRACE_MS + 1000);
    void this.gone.then(() => clearTimeout(timer));
  }

  kill(): void {
    this.worker.process.kill("SIGKILL");
  }
}
