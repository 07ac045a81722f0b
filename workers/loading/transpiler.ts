// Runs jiti's compiler in a thread that ends once the app is loaded. In the worker itself it would keep 25 MiB for good.

import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker } from "node:worker_threads";
import type { TransformOptions, TransformResult } from "jiti";

const PATIENCE_MS = 120_000;

export class Transpiler {
  private thread: { worker: Worker; port: MessagePort } | undefined = undefined;
  private readonly done: Int32Array = new Int32Array(new SharedArrayBuffer(4));

  /** jiti calls this, synchronously, for each file that is not in its cache. */
  transform(file: TransformOptions): TransformResult {
    // Node would read any other encoding as UTF-8, and silently change the app's strings.
    if (file.filename && file.source.includes("\ufffd") && !isUtf8(readFileSync(file.filename))) {
      throw new Error(`${file.filename} is not UTF-8. Save it as that.`);
    }
    const { port } = this.thread ?? this.start();
    Atomics.store(this.done, 0, 0);
    port.postMessage(file);
    Atomics.wait(this.done, 0, 0, PATIENCE_MS);
    const answer: { code: string } | { fault: string } | undefined = receiveMessageOnPort(port)?.message;
    if (answer !== undefined && "code" in answer) return answer;
    throw new Error(answer?.fault ?? `compiling ${file.filename} did not finish`);
  }

  private start(): { port: MessagePort } {
    const { port1: port, port2 } = new MessageChannel();
    const options = {
      workerData: { port: port2, done: this.done },
      transferList: [port2],
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    };
    const worker = new Worker(new URL("./transpiler-thread.js", import.meta.url), options);
    // A file that is imported later starts another, which must not keep the process alive.
    worker.unref();
    this.thread = { worker, port };
    return this.thread;
  }

  async stop(): Promise<void> {
    const worker = this.thread?.worker;
    this.thread = undefined;
    await worker?.terminate();
  }
}
