// Runs the `prepare`, `startup`, `leader` and `shutdown` hooks of an app and of each of its plugins.

import { setTimeout as delay } from "node:timers/promises";
import { SetupError } from "../protocol/errors.js";
import type { ServedApp } from "../server/define/app.js";
import type { Runtime } from "../server/runtime/runtime.js";
import { HOOK_GRACE_MS, REPORT_GRACE_MS, type StandIns } from "./backend.js";
import { userFault } from "./loading/load-app.js";
import { within } from "./within.js";

type Part = ServedApp["lifecycles"][number];

/** The prototype of `Object.prototype` is null in every realm. */
function isPlain(value: unknown): value is object {
  return (
    typeof value === "object" &&
    value !== null &&
    Object.getPrototypeOf(Object.getPrototypeOf(value) ?? Object.prototype) === null
  );
}

/** One hook's result is `ctx.resources` as it is, whatever it is. Several results are merged. */
function mergeResources(results: [owner: string, value: unknown][]): unknown {
  if (results.length < 2) return results[0]?.[1];
  const owners = new Map<PropertyKey, string>();
  const merged = {};
  for (const [owner, value] of results) {
    if (!isPlain(value)) {
      const other = results.find(([each]) => each !== owner)?.[0];
      throw new SetupError(
        `The startup hook of ${owner} must return a plain object such as { db }, or nothing, since ${other} has resources too.`,
      );
    }
    for (const key of Reflect.ownKeys(value)) {
      if (owners.has(key))
        throw new SetupError(`Both ${owners.get(key)} and ${owner} have the resource ${String(key)}.`);
      owners.set(key, owner);
    }
    Object.defineProperties(merged, Object.getOwnPropertyDescriptors(value));
  }
  return merged;
}

export class Lifecycle {
  /** The parts whose `shutdown` is owed. */
  private readonly started: Part[] = [];
  private readonly leadership: AbortController = new AbortController();
  private leading: Promise<unknown> | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly standIns: StandIns | undefined,
  ) {}

  async prepare(): Promise<void> {
    const { app, log } = this.runtime;
    for (const part of app.lifecycles) await this.attempt(part, "prepare", () => part.hooks.prepare?.({ log }));
  }

  /** If a hook fails, the plugins that have started are shut down again. */
  async start(): Promise<void> {
    const { runtime, standIns, started } = this;
    const results: [string, unknown][] = [];
    if (standIns !== undefined) {
      runtime.resources = standIns.resources;
      started.push(...runtime.app.lifecycles);
      return;
    }
    try {
      for (const part of runtime.app.lifecycles) {
        const result = await this.attempt(part, "startup", () => part.hooks.startup?.(runtime.hookContext()));
        if (result !== undefined) results.push([part.owner, result]);
        runtime.resources = mergeResources(results);
        started.push(part);
      }
    } catch (error) {
      await within(HOOK_GRACE_MS, this.shutDown());
      throw error;
    }
  }

  private async attempt({ owner }: Part, hook: string, run: () => unknown): Promise<unknown> {
    try {
      return await run();
    } catch (error) {
      this.runtime.report(error, { hook });
      await within(REPORT_GRACE_MS, this.runtime.reporters.settled());
      throw userFault(
        owner === "the app" ? `The app's ${hook} hook failed` : `The ${hook} hook of ${owner} failed`,
        error,
      );
    }
  }

  /** Runs each `leader` hook, and again after a pause if it fails. */
  lead(): void {
    const { runtime } = this;
    const { signal } = this.leadership;
    const subscribe = runtime.messaging.subscribeFor(undefined, signal);
    const run = async ({ hooks }: Part): Promise<void> => {
      for (let pause = 1000; !signal.aborted; pause = Math.min(pause * 2, 30_000)) {
        try {
          await hooks.leader?.({ ...runtime.hookContext(), subscribe, signal });
          return;
        } catch (error) {
          if (signal.aborted && (error as Error | undefined)?.name === "AbortError") return;
          runtime.logUnexpected(error, { hook: "leader" });
          await delay(pause, undefined, { signal }).catch(() => {});
        }
      }
    };
    this.leading ??= Promise.all(runtime.app.lifecycles.map(run));
  }

  /** Tells the `leader` hooks to stop, and resolves once they have. */
  async resign(): Promise<void> {
    this.leadership.abort();
    await this.leading;
  }

  /** Runs the `shutdown` hooks, the last part's first, and says whether all went well. Reports are sent before a hook can flush them. */
  async shutDown(): Promise<boolean> {
    const { runtime } = this;
    const reported = (): Promise<boolean> => within(REPORT_GRACE_MS, runtime.reporters.settled());
    let isClean = true;
    runtime.endSubscriptions();
    await reported();
    for (const { hooks } of this.started.splice(0).reverse()) {
      try {
        await hooks.shutdown?.(runtime.hookContext());
      } catch (error) {
        runtime.logUnexpected(error, { hook: "shutdown" });
        isClean = false;
        await reported();
      }
    }
    return isClean;
  }
}
