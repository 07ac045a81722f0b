// The worker's view of one offload thread. Each thread is a Piscina of its own: a shared pool would hand a task to a thread that
// is still loading the app, and would replace a lost thread with one that has not loaded it.

import type { Piscina } from "piscina";
import { errorFields, errorFrom } from "../../protocol/error-fields.js";
import type { ErrorReply } from "../../protocol/errors.js";
import type { Logger } from "../../server/define/log.js";
import type { LoadResult, Task, TaskResult, ThreadData } from "./task.js";

/** A task whose call was given up may run on for as long as a new thread would take to start, within these bounds. */
const LEAST_GRACE_MS = 50;
const MOST_GRACE_MS = 250;

async function startPiscina(workerData: ThreadData): Promise<Piscina> {
  // An app that offloads nothing does not pay for loading the package.
  const { Piscina } = await import("piscina");
  return new Piscina({
    filename: new URL("./thread.js", import.meta.url).href,
    name: "run",
    workerData,
    // With no minimum, piscina starts the thread for the first task, and does not replace it.
    minThreads: 0,
    maxThreads: 1,
    idleTimeout: Number.POSITIVE_INFINITY,
    // One place is for the task, and one for the news that its call has been given up.
    concurrentTasksPerWorker: 2,
    // Waiting on an atomic would stop the thread's timers and sockets between tasks.
    atomics: "disabled",
    recordTiming: false,
  });
}

export class OffloadThread {
  /** An `ending` thread may still be in a native call, which cannot be interrupted. */
  state: "loading" | "idle" | "busy" | "ending" = "loading";
  idleSince = 0;
  hasResources = false;
  readonly ready: Promise<void>;
  /** `wasLost` says that the thread ended in a task, and so should be replaced. */
  readonly ended: Promise<{ loadFailure: unknown; wasLost: boolean }>;
  private piscina: Piscina | undefined = undefined;
  private exited: Promise<unknown> | undefined = undefined;
  private current: Task | undefined = undefined;
  private failure: unknown = undefined;
  private graceMs = MOST_GRACE_MS;
  private graceTimer: NodeJS.Timeout | undefined = undefined;

  constructor(
    data: ThreadData,
    private readonly log: Logger,
    private readonly onIdle: () => void,
  ) {
    this.ready = this.load(data);
    const endedWith = async (loadFailure: unknown): Promise<Awaited<OffloadThread["ended"]>> => {
      if (loadFailure !== undefined) this.end();
      await this.exited;
      clearTimeout(this.graceTimer);
      return { loadFailure, wasLost: this.current !== undefined };
    };
    this.ended = this.ready.then(endedWith, endedWith);
  }

  private get isEnding(): boolean {
    return this.state === "ending";
  }

  private async load(data: ThreadData): Promise<void> {
    const bornAt = Date.now();
    const piscina = await startPiscina(data);
    if (this.isEnding) throw new Error("the offload thread was ended before it had started");
    this.piscina = piscina;
    piscina.on("workerDestroy", () => (this.state = "ending"));
    piscina.on("error", (error) => {
      this.log.error({ error: errorFields(error) }, "An offload thread failed between calls.");
      this.endFor(error);
    });
    const loading: Promise<LoadResult> = piscina.run(undefined, { name: "load" });
    const [thread] = piscina.threads;
    thread.prependListener("error", (error) => (this.failure ??= error));
    this.exited = new Promise((resolve) => thread.once("exit", resolve)).then((code) => {
      this.failure ??= new Error(`the offload thread ended with exit code ${code}`);
    });
    const { startTimeout } = data.settings;
    const giveUp = (): void => this.endFor(new Error(`it did not load within ${startTimeout} ms (--start-timeout)`));
    const timer = startTimeout > 0 ? setTimeout(giveUp, startTimeout) : undefined;
    const loaded = await loading.finally(() => clearTimeout(timer)).catch((error: unknown) => this.rethrow(error));
    if ("error" in loaded) throw errorFrom(loaded.error);
    this.hasResources = loaded.hasResources;
    this.graceMs = Math.min(Math.max(Date.now() - bornAt, LEAST_GRACE_MS), MOST_GRACE_MS);
    this.rest();
  }

  private rest(): void {
    if (this.isEnding) return;
    clearTimeout(this.graceTimer);
    this.current = undefined;
    this.state = "idle";
    this.idleSince = Date.now();
    this.onIdle();
  }

  /** Settles when the task ends, or once the thread has. A task that cannot be copied is rejected, and the thread stays. */
  async run(task: Task): Promise<TaskResult> {
    this.state = "busy";
    this.current = task;
    const transferList = [task.bytes.buffer as ArrayBuffer];
    try {
      const result: TaskResult | Uint8Array = await this.piscina?.run(task, { transferList });
      return result instanceof Uint8Array ? { reply: result } : result;
    } catch (error) {
      return await this.rethrow(error);
    } finally {
      this.rest();
    }
  }

  /** Ends the thread, unless the task ends soon by itself. A signal given to piscina would end the thread at once. */
  abandon(task: Task, why: ErrorReply): void {
    if (this.current !== task || this.isEnding) return;
    // If this fails, the thread has ended, and `run` reports that.
    this.piscina?.run(why.code, { name: "abort" }).catch(() => {});
    this.graceTimer = setTimeout(() => this.endFor(why), this.graceMs);
  }

  /** If the thread is ending, the cause of that counts, and not piscina's word for it. */
  private async rethrow(error: unknown): Promise<never> {
    if (this.isEnding) await this.exited;
    throw this.failure ?? error;
  }

  private endFor(failure: unknown): void {
    this.failure ??= failure;
    this.end();
  }

  end(): void {
    this.state = "ending";
    void this.piscina?.destroy();
  }
}
