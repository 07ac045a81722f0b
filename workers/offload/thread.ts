// The entry of an offload thread.

import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { errorFields } from "../../protocol/error-fields.js";
import { compile } from "../../server/compile.js";
import { TypedRoute } from "../../server/routes/typed.js";
import { loadApp } from "../loading/load-app.js";
import { type FromThread, runTask, ThreadCall, type ThreadData, ThreadResources, type ToThread } from "./task.js";

const { path, sources, settings } = workerData as ThreadData;
const port = parentPort as MessagePort;
const resources = new ThreadResources();

async function tell(message: FromThread, transfer: ArrayBuffer[] = []): Promise<void> {
  // A thread's output waits for the worker to take it, and would be lost if the thread were ended first.
  for (const stream of [process.stdout, process.stderr])
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write("", resolve));
  port.postMessage(message, transfer);
}

try {
  const { commands } = await compile(await loadApp(path, sources, settings), settings, path);
  const routes = new Map(commands.filter((route) => route instanceof TypedRoute).map((route) => [route.name, route]));
  const hasResources = await resources.load([...routes.values()]);
  let served: ThreadCall | undefined;
  port.on("message", async (task: ToThread) => {
    if ("abortedBy" in task) return served?.abort(task.abortedBy);
    served = new ThreadCall(task.trace, task.ctx.deadline);
    const route = routes.get(task.ctx.command);
    const result = route
      ? await runTask(route, task, served, resources, settings.maxReply)
      : { error: errorFields(new Error(`the app's file no longer has the command ${task.ctx.command}`)) };
    await tell({ respack: "result", result }, "reply" in result ? [result.reply.buffer as ArrayBuffer] : []);
  });
  await tell({ respack: "ready", hasResources });
} catch (error) {
  await tell({ respack: "failed", error: errorFields(error) });
}
