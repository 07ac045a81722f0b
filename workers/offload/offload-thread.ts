// The worker's view of one offload thread.

import { Worker } from "node:worker_threads";
import { errorFields, errorFrom } from "../../protocol/error-fields.js";
import type { ErrorReply } from "../../protocol/errors.js";
import type { Logger } from "../../server/define/log.js";
import type { FromThread, Task, TaskResult, ThreadData, ToThread } from "./task.js";

/** A task whose call was given up may run on for as long as a new thread would take to start, within these bounds. */
const LEAST_GRACE_MS = 50;
const MOST_GRACE_MS = 250;

export class OffloadThread {
  /** An `ending` thread may still be in a native call, which cannot be interrupted. */
  state: "loading" | "idle" | "busy" | "ending" = "loading";
  idleSince = 0;
  hasResources = false;
  readonly ready: Promise<void>;
  /** `wasLost` says that the thread ended in a task, and so should be replaced. */
  readonly ended: Promise<{ loadFailure: unknown; wasLost: boolean }>;
  private readonly worker: Worker;
  private current: { task: Task; resolve(result: TaskResult): void; reject(error: unknown): void } | undefined =
    undefined;
  private failure: unknown = undefined;
  private graceMs = MOST_GRACE_MS;
  private graceTimer: NodeJS.Timeout | undefined = undefined;
  private hasLoaded = false;

  constructor(workerData: ThreadData, log: Logger, onIdle: () => void) {
    const bornAt = Date.now();
    this.worker = new Worker(new URL("./thread.js", import.meta.url), { workerData });
    this.worker.on("error", (error) => {
      if (this.state === "idle") log.error({ error: errorFields(error) }, "An offload thread failed between calls.");
      this.failure ??= error;
      this.state = "ending";
    });
    this.ended = new Promise((resolve) => {
      this.worker.once("exit", (code) => {
        clearTimeout(this.graceTimer);
        this.state = "ending";
        this.failure ??= new Error(`the offload thread ended with exit code ${code}`);
        this.current?.reject(this.failure);
        resolve({ loadFailure: this.hasLoaded ? undefined : this.failure, wasLost: this.current !== undefined });
      });
    });
    this.ready = new Promise((resolve, reject) => {
      void this.ended.then(({ loadFailure }) => reject(loadFailure));
      this.worker.on("message", (message: FromThread | undefined) => {
        if (message?.respack === undefined || this.state === "ending") return;
        if (message.respack === "failed") {
          this.failure = errorFrom(message.error);
          this.end();
          return;
        }
        if (message.respack === "ready") {
          this.hasLoaded = true;
          this.hasResources = message.hasResources;
          this.graceMs = Math.min(Math.max(Date.now() - bornAt, LEAST_GRACE_MS), MOST_GRACE_MS);
          resolve();
        } else this.current?.resolve(message.result);
        clearTimeout(this.graceTimer);
        this.current = undefined;
        this.state = "idle";
        this.idleSince = Date.now();
        onIdle();
      });
    });
    // Only a start that waits for its threads looks at this.
    this.ready.catch(() => {});
  }

  /** Settles when the task ends, or once the thread has. */
  run(task: Task): Promise<TaskResult> {
    return new Promise((resolve, reject) => {
      // This throws if the task cannot be copied, and the thread then stays idle.
      this.worker.postMessage(task, [task.bytes.buffer as ArrayBuffer]);
      this.state = "busy";
      this.current = { task, resolve, reject };
    });
  }

  /** Ends the thread, unless the task ends soon by itself. */
  abandon(task: Task, why: ErrorReply): void {
    if (this.current?.task !== task) return;
    this.worker.postMessage({ abortedBy: why.code } satisfies ToThread);
    this.graceTimer = setTimeout(() => {
      this.failure ??= why;
      this.end();
    }, this.graceMs);
  }

  end(): void {
    this.state = "ending";
    void this.worker.terminate();
  }
}
