// Puts the hooks into this thread's module system. That cannot be undone, so a thread has one loader for all its apps.

import Module, { type ResolveFnOutput, type ResolveHookContext } from "node:module";
import { MessageChannel, type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { isTypeScript } from "./files.js";
import type { HooksData } from "./hooks-thread.js";
import { ImportHooks } from "./import-hooks.js";
import { Project } from "./project.js";
import { hookRequire } from "./require-hooks.js";
import { isCompiledKey, Snapshot, type Sources } from "./sources.js";

type Context = ResolveHookContext;

interface InThreadHooks {
  resolve(specifier: string, context: Context, next: (name: string, context: Context) => ResolveFnOutput): unknown;
  load(url: string, context: Context, next: (url: string, context: Context) => unknown): unknown;
}

const { registerHooks } = Module as unknown as { registerHooks(hooks: InThreadHooks): void };

/** Earlier releases have `registerHooks` too, but it breaks CommonJS and the hooks that instrumentation registers. */
function hooksWorkInThread(): boolean {
  const [major, minor, patch] = process.versions.node.split(".").map(Number);
  const mendedIn: Record<number, number> = { 22: 22_003, 24: 11_001, 25: 1000 };
  return major > 25 || minor * 1000 + patch >= (mendedIn[major] ?? Number.POSITIVE_INFINITY);
}

function hookImportsInThread(project: Project): void {
  const hooks = new ImportHooks(project);
  const isRequire = ({ conditions }: Context): boolean => [...(conditions ?? [])].includes("require");
  registerHooks({
    resolve(specifier, context, next) {
      if (isRequire(context)) return next(specifier, context);
      const steps = hooks.resolve(specifier, context);
      const step = steps.next();
      if (step.done) return step.value;
      let resolved: ResolveFnOutput;
      try {
        resolved = next(...step.value);
      } catch (error) {
        return steps.throw(error).value;
      }
      return steps.next(resolved).value;
    },
    load: (url, context, next) => (isRequire(context) ? undefined : hooks.load(url)) ?? next(url, context),
  });
}

export class Loader {
  readonly project: Project;
  private readonly listeners: ((key: string, value: unknown) => void)[] = [];
  private readonly fromHooks: MessagePort | undefined = undefined;

  constructor(app: string, sources: Sources) {
    const snapshot = new Snapshot({ ...sources }, (key, value) => {
      for (const listener of this.listeners) listener(key, value);
    });
    this.project = new Project(app, snapshot);
    // Source maps cost memory for every package that has them, so they stay off for an app that is not compiled.
    if (isTypeScript(app)) process.setSourceMapsEnabled(true);
    this.listen((key) => {
      if (isCompiledKey(key)) process.setSourceMapsEnabled(true);
    });
    const inThread = hooksWorkInThread();
    hookRequire(this.project, inThread);
    if (inThread) hookImportsInThread(this.project);
    else this.fromHooks = this.startHooksThread();
  }

  private startHooksThread(): MessagePort {
    const { app, snapshot } = this.project;
    // A CommonJS app is compiled here and now, so that the other thread need not start a second compiler.
    if (this.project.declaredFormat(app) === "commonjs") this.project.formatOf(app);
    const { port1, port2 } = new MessageChannel();
    const data: HooksData = { app, sources: snapshot.sources, port: port2 };
    Module.register(new URL("./hooks-thread.js", import.meta.url), { data, transferList: [port2] });
    port1.on("message", ([key, value]) => snapshot.add(key, value)).unref();
    return port1;
  }

  /** Tells `listener` of everything that has been loaded, and of everything that is loaded later. */
  listen(listener: (key: string, value: unknown) => void): void {
    for (const [key, value] of Object.entries(this.project.snapshot.sources)) listener(key, value);
    this.listeners.push(listener);
  }

  /** Brings the listeners up to date, and ends the compiler's thread. */
  async settle(): Promise<void> {
    for (let next = this.receive(); next !== undefined; next = this.receive()) this.project.snapshot.add(...next);
    await this.project.compiler.stop();
  }

  private receive(): [key: string, value: unknown] | undefined {
    return this.fromHooks && receiveMessageOnPort(this.fromHooks)?.message;
  }
}
