// The import hooks, for a Node that runs hooks in a thread of their own.

import type { LoadHook, ResolveHook } from "node:module";
import type { MessagePort } from "node:worker_threads";
import { ImportHooks } from "./import-hooks.js";
import { Project } from "./project.js";
import { Snapshot, type Sources } from "./sources.js";

export interface HooksData {
  app: string;
  sources: Sources;
  /** Takes what this thread adds to `sources`. */
  port: MessagePort;
}

let hooks: ImportHooks;

export function initialize({ app, sources, port }: HooksData): void {
  // A module that is preloaded with -r runs in this thread too. If the loop here ever emptied, its `beforeExit` listener would take
  // the process to be done, and process.exit() in this thread ends the whole process.
  setInterval(() => {}, 2 ** 30);
  hooks = new ImportHooks(new Project(app, new Snapshot(sources, (key, value) => port.postMessage([key, value]))));
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const steps = hooks.resolve(specifier, context);
  const step = steps.next();
  if (step.done) return step.value;
  const last = await Promise.resolve(next(...step.value)).then(
    (resolved) => steps.next(resolved),
    (error) => steps.throw(error),
  );
  return last.value as Awaited<ReturnType<ResolveHook>>;
};

export const load: LoadHook = (url, context, next) => hooks.load(url) ?? next(url, context);
