// The entry of the thread that compiles TypeScript.

import { type MessagePort, workerData } from "node:worker_threads";
import type { Answer, Inputs, Job } from "./jobs.js";

const { port, done } = workerData as { port: MessagePort; done: Int32Array };

// The compiler is imported inside the `try`, because whoever asked is blocked and would not see this thread fail.
async function answer(job: Job): Promise<Answer<unknown>> {
  const inputs: Inputs = {};
  try {
    if (job.kind === "tsconfig")
      return { value: (await import("./tsconfig.js")).readTsconfig(job.path, inputs), inputs };
    return { value: (await import("./module.js")).compileModule(job.path, job.format, job.options, inputs), inputs };
  } catch (error) {
    return { fault: (error as Error).message, inputs };
  }
}

port.on("message", async (job: Job) => {
  port.postMessage(await answer(job));
  Atomics.store(done, 0, 1);
  Atomics.notify(done, 0);
});
