// The entry of an offload thread.

import { move, workerData } from "piscina";
import type { Route } from "../../server/call/call.js";
import { compile } from "../../server/compile.js";
import { TypedRoute } from "../../server/routes/typed.js";
import type { Settings } from "../../server/settings/settings.js";
import { loadApp, type Sources } from "../loading/load-app.js";
import { runTask, type Task } from "./task.js";

const { path, sources, settings } = workerData as { path: string; sources: Sources; settings: Settings };

// Loaded by the first task rather than at the top: after one thread fails to start, piscina starts no more.
let routes: Map<string, Route> | undefined;

export default async function run(task: Task): Promise<unknown> {
  routes ??= new Map(
    (await compile(await loadApp(path, sources, settings), settings, path)).commands.map((route) => [
      route.name,
      route,
    ]),
  );
  const route = routes.get(task.ctx.command);
  if (!(route instanceof TypedRoute)) throw new Error(`the app's file no longer has the command ${task.ctx.command}`);
  const result = await runTask(route, task, settings.maxReply);
  // A thread's output waits for the worker to take it, and would be lost if the thread were ended first.
  for (const stream of [process.stdout, process.stderr])
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write("", resolve));
  return "reply" in result ? move(result.reply) : result;
}
