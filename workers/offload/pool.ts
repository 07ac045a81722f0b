// Runs offloaded commands in piscina's threads.

import type { Worker } from "node:worker_threads";
import type { Piscina } from "piscina";
import { errorFields, errorFrom } from "../../protocol/error-fields.js";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call } from "../../server/call/call.js";
import { CallContext } from "../../server/call/context.js";
import { Encoded } from "../../server/call/route.js";
import type { Logger } from "../../server/define/log.js";
import type { Offloader, TypedRoute } from "../../server/routes/typed.js";
import type { Settings } from "../../server/settings/settings.js";
import type { Sources } from "../loading/load-app.js";
import { runTask, type Task, type TaskResult } from "./task.js";

const IDLE_THREAD_MS = 60_000;

/** Settles only once an aborted task's thread has ended. piscina does not wait for that, and a native call cannot be interrupted. */
async function runInThread(piscina: Piscina, task: Task, signal: AbortSignal): Promise<TaskResult | Uint8Array> {
  let before: Worker[] = [];
  let exits: Promise<unknown>[] = [];
  // Listeners run in the order in which they were added, and piscina's takes the thread off its list.
  signal.addEventListener("abort", () => (before = piscina.threads));
  const result = piscina.run(task, { signal, transferList: [task.bytes.buffer as ArrayBuffer] });
  signal.addEventListener("abort", () => {
    const removed = before.filter((thread) => !piscina.threads.includes(thread));
    exits = removed.map((thread) => thread.terminate());
  });
  return await result.finally(() => Promise.all(exits));
}

export class OffloadPool implements Offloader {
  running = 0;
  // The queue is ours: when piscina ends a cancelled task's thread, it starts no other for the tasks that it has queued.
  private readonly queue: Set<() => void> = new Set();
  private piscina: Promise<Piscina> | undefined = undefined;

  /** Without a `path` there is nothing for a thread to load, and tasks run in this one. */
  constructor(
    private readonly path: string | undefined,
    private readonly sources: Sources,
    private readonly settings: Settings,
    private readonly log: Logger,
  ) {}

  get queued(): number {
    return this.queue.size;
  }

  private refuseIfFull(): void {
    const { offloadThreads, offloadQueue } = this.settings;
    if (this.running >= offloadThreads && this.queue.size >= offloadQueue) {
      throw errorReply.overloaded(`${offloadQueue} calls are waiting for a thread (--offload-queue)`);
    }
  }

  prepare(call: Call, request: Request): () => Promise<Encoded> {
    this.refuseIfFull();
    // A slice would drag its whole pool along to the thread, so the copy has memory of its own.
    const { bytes, spans } = request.keep(Buffer.allocUnsafeSlow);
    const { command, user, connection, metadata, deadline } = new CallContext(call);
    const ctx = { command, user, connection, metadata, deadline };
    let spent = false;
    return async () => {
      // The first run takes the bytes with it, and middleware may ask for a second.
      if (spent) throw new TypeError("middleware may call next() only once for an offloaded command");
      spent = true;
      this.refuseIfFull();
      const result = await this.run(
        { ctx, bytes, spans, firstArgument: call.firstArgument, json: call.json, valueBudget: call.valueBudget },
        call,
      );
      if ("reply" in result) return new Encoded(result.reply);
      if ("line" in result) throw ErrorReply.fromLine(result.line);
      throw errorFrom(result.error);
    };
  }

  private async run(task: Task, call: Call): Promise<TaskResult> {
    const { signal } = call;
    if (this.running < this.settings.offloadThreads) this.running++;
    else await this.waitForThread(signal);
    try {
      if (this.path === undefined)
        return await runTask(call.route as TypedRoute, structuredClone(task), this.settings.maxReply);
      this.piscina ??= this.startPiscina();
      const result = await runInThread(await this.piscina, task, signal);
      return result instanceof Uint8Array ? { reply: result } : result;
    } finally {
      const [next] = this.queue;
      if (next === undefined) this.running--;
      else next();
    }
  }

  /** Waits until a finished task hands its place over. */
  private waitForThread(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const go = (): void => {
        this.queue.delete(go);
        resolve();
      };
      this.queue.add(go);
      signal.addEventListener("abort", () => this.queue.delete(go) && reject(signal.reason), { once: true });
    });
  }

  private async startPiscina(): Promise<Piscina> {
    const { Piscina } = await import("piscina");
    const piscina = new Piscina({
      filename: new URL("./thread.js", import.meta.url).href,
      workerData: { path: this.path, sources: this.sources, settings: this.settings },
      minThreads: 0,
      maxThreads: this.settings.offloadThreads,
      idleTimeout: IDLE_THREAD_MS,
      recordTiming: false,
      // By default a thread is frozen between tasks, and its timers and I/O go on only during some other caller's task.
      atomics: "disabled",
    });
    piscina.on("error", (error) =>
      this.log.error({ error: errorFields(error) }, "An offload thread failed between calls."),
    );
    return piscina;
  }

  async close(): Promise<void> {
    await (await this.piscina)?.destroy();
  }
}
