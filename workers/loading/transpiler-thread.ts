// The entry of the thread that compiles TypeScript.

import { type MessagePort, workerData } from "node:worker_threads";
import { createJiti, type TransformOptions } from "jiti";
import { messageOf } from "../../protocol/errors.js";

const { port, done } = workerData as { port: MessagePort; done: Int32Array };
const jiti = createJiti(import.meta.url, { interopDefault: false, fsCache: false });

port.on("message", (file: TransformOptions) => {
  try {
    port.postMessage({ code: jiti.transform(file) });
  } catch (error) {
    port.postMessage({ fault: messageOf(error) });
  }
  Atomics.store(done, 0, 1);
  Atomics.notify(done, 0);
});
