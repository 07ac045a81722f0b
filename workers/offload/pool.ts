// Runs offloaded commands in threads. A thread gets a task only once it has loaded the app, so a timeout never ends a thread
// for a task that it has not begun.

import { errorFrom } from "../../protocol/error-fields.js";
import { callError } from "../../protocol/error-line.js";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import { markIfOutage } from "../../protocol/parent.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call } from "../../server/call/call.js";
import { threadContextOf } from "../../server/call/context.js";
import { Encoded } from "../../server/call/route.js";
import { shed } from "../../server/call/schedule.js";
import type { Logger } from "../../server/define/log.js";
import { FairQueue } from "../../server/overload/fair-queue.js";
import type { Offloader, TypedRoute } from "../../server/routes/typed.js";
import type { Settings } from "../../server/settings/settings.js";
import type { Sources } from "../loading/load-app.js";
import { OffloadThread } from "./offload-thread.js";
import { runTask, type Task, type TaskResult, ThreadResources } from "./task.js";

/** A thread other than the last ends after this long without work. */
const IDLE_THREAD_MS = 60_000;

interface Job {
  task: Task;
  call: Call;
  resolve(result: TaskResult | Promise<TaskResult>): void;
  reject(error: unknown): void;
}

export class OffloadPool implements Offloader {
  private readonly threads: Set<OffloadThread> = new Set();
  private readonly queue: FairQueue<Job>;
  /** For the tasks that run in this thread. */
  private readonly resources: ThreadResources = new ThreadResources();
  private sweeper: NodeJS.Timeout | undefined = undefined;
  private closed = false;

  /** Without a `path` there is nothing for a thread to load, and tasks run in this thread. */
  constructor(
    private readonly path: string | undefined,
    private readonly sources: Sources,
    private readonly settings: Settings,
    private readonly log: Logger,
  ) {
    this.queue = new FairQueue(settings.maxLag);
  }

  private count(...states: OffloadThread["state"][]): number {
    let count = 0;
    for (const thread of this.threads) if (states.includes(thread.state)) count++;
    return count;
  }

  get running(): number {
    return this.count("busy", "ending");
  }

  get queued(): number {
    return this.queue.length;
  }

  /** Starts the threads now, and rejects if they cannot start. For an app whose threads have resources to load. */
  async warmUp(routes: readonly TypedRoute[]): Promise<void> {
    if (this.path === undefined) await this.resources.load(routes);
    else await Promise.all(Array.from({ length: this.settings.offloadThreads }, () => this.startThread().ready));
  }

  private refuseIfFull(): void {
    const { offloadThreads, offloadQueue } = this.settings;
    if (this.running + this.queue.length >= offloadThreads + offloadQueue)
      throw errorReply.overloaded(
        "offload-queue-full",
        `${offloadQueue} calls are waiting for a thread (--offload-queue)`,
      );
  }

  prepare(call: Call, request: Request): () => Promise<Encoded> {
    this.refuseIfFull();
    // A slice would drag its whole pool along to the thread, so the copy has memory of its own.
    const { bytes, spans } = request.keep(Buffer.allocUnsafeSlow);
    const ctx = threadContextOf(call);
    let spent = false;
    return async () => {
      // The first run takes the bytes with it, and middleware may ask for a second.
      if (spent) throw new TypeError("middleware may call next() only once for an offloaded command");
      spent = true;
      this.refuseIfFull();
      const task = {
        ctx,
        bytes,
        spans,
        firstArgument: call.firstArgument,
        json: call.json,
        listsIssues: call.listsIssues,
        valueBudget: call.valueBudget,
        trace: call.traceContext,
      };
      const result = await (this.path === undefined
        ? runTask(call.route as TypedRoute, structuredClone(task), call, this.resources, this.settings.maxReply)
        : this.runInThread(task, call));
      if ("reply" in result) return new Encoded(result.reply);
      if ("line" in result) throw ErrorReply.fromLine(result.line);
      const { error, dependency } = result;
      throw dependency === undefined
        ? errorFrom(error)
        : markIfOutage(callError(dependency, String(error.code), error.message));
    };
  }

  private runInThread(task: Task, call: Call): Promise<TaskResult> {
    return new Promise((resolve, reject) => {
      const { host, caller, runtime } = call;
      const state = call.asyncState();
      const now = runtime.load.readClock();
      const allowedMs = this.queue.shedOnArrival(now, host, caller.timeout);
      if (allowedMs !== undefined) throw shed(call, "threads-busy", allowedMs);
      state.ticket = this.queue.push(now, host, { task, call, resolve, reject }, caller.timeout);
      const giveUp = (): void => reject(state.abortedBy);
      state.onAbort = giveUp;
      this.deal();
    });
  }

  /** Takes the job whose turn it is, and refuses the jobs before it that the queue sheds. */
  private takeJob(): Job | undefined {
    const now = performance.now();
    for (let ticket = this.queue.next(now); ticket !== undefined; ticket = this.queue.next(now)) {
      const allowedMs = this.queue.take(now, ticket);
      if (allowedMs === undefined) return ticket.item;
      ticket.item.reject(shed(ticket.item.call, "threads-busy", allowedMs));
    }
    return undefined;
  }

  /** Gives waiting tasks to idle threads, and starts more threads for the rest. */
  private deal(): void {
    for (const thread of this.threads) {
      while (thread.state === "idle") {
        const job = this.takeJob();
        if (job === undefined) return;
        const state = job.call.asyncState();
        const abandon = (): void => thread.abandon(job.task, state.abortedBy as ErrorReply);
        state.onAbort = abandon;
        job.resolve(thread.run(job.task));
      }
    }
    while (
      !this.closed &&
      this.count("loading") < this.queue.length &&
      this.threads.size < this.settings.offloadThreads
    )
      this.startThread();
  }

  private startThread(): OffloadThread {
    const { path, sources, settings } = this;
    const thread = new OffloadThread({ path: path as string, sources, settings }, this.log, () => this.deal());
    this.threads.add(thread);
    this.sweeper ??= setInterval(() => this.endIdleThreads(), IDLE_THREAD_MS / 4).unref();
    void thread.ended.then(({ loadFailure, wasLost }) => {
      this.threads.delete(thread);
      if (this.closed) return;
      // Each failure to load fails one call, so that a thread which cannot start is not started again for ever.
      if (loadFailure !== undefined) this.takeJob()?.reject(loadFailure);
      if (wasLost) this.startThread();
      this.deal();
    });
    return thread;
  }

  private endIdleThreads(): void {
    for (const thread of [...this.threads].slice(1))
      if (thread.state === "idle" && !thread.hasResources && Date.now() - thread.idleSince > IDLE_THREAD_MS)
        thread.end();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.sweeper);
    for (const thread of this.threads) thread.end();
    await Promise.all([...this.threads].map((thread) => thread.ended));
  }
}
