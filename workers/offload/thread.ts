// The functions that piscina calls in an offload thread.

import { workerData } from "node:worker_threads";
import { move } from "piscina";
import { errorFields } from "../../protocol/error-fields.js";
import { compile } from "../../server/compile.js";
import { TypedRoute } from "../../server/routes/typed.js";
import { loadApp } from "../loading/load-app.js";
import { type LoadResult, runTask, type Task, ThreadCall, type ThreadData, ThreadResources } from "./task.js";

const { path, sources, settings } = workerData as ThreadData;
const resources = new ThreadResources();
const routes: Map<string, TypedRoute> = new Map();
let served: ThreadCall | undefined;

/** A thread's output waits for the worker to take it, and would be lost if the thread were ended first. */
async function afterOutput<T>(result: T): Promise<T> {
  for (const stream of [process.stdout, process.stderr])
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write("", resolve));
  return result;
}

export async function load(): Promise<LoadResult> {
  try {
    const { commands } = await compile(await loadApp(path, sources, settings), settings, path);
    for (const route of commands) if (route instanceof TypedRoute) routes.set(route.name, route);
    return afterOutput({ hasResources: await resources.load([...routes.values()]) });
  } catch (error) {
    return afterOutput({ error: errorFields(error) });
  }
}

/** A reply is given bare, since piscina transfers only a whole result without a copy. */
export async function run(task: Task): Promise<unknown> {
  served = new ThreadCall(task.trace, task.ctx.deadline);
  const route = routes.get(task.ctx.command);
  const result = route
    ? await runTask(route, task, served, resources, settings.maxReply)
    : { error: errorFields(new Error(`the app's file no longer has the command ${task.ctx.command}`)) };
  return afterOutput("reply" in result ? move(result.reply) : result);
}

/** The call of the running task has been answered with `code`. */
export function abort(code: string): void {
  served?.abort(code);
}
