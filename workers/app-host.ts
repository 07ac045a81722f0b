// An app's life in one process: load, prepare, start, lead, stop. A cluster worker and `--workers 0` both run this.

import type { Socket } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import type { Route } from "../server/call/call.js";
import { compile } from "../server/compile.js";
import { Connections, type Mover } from "../server/connections.js";
import type { App } from "../server/define/app.js";
import type { PinoLogger } from "../server/define/log.js";
import { appLoading } from "../server/define/tracing.js";
import { moveTraitsOf } from "../server/moves/snapshot.js";
import { Acceptor } from "../server/net/acceptor.js";
import { pooledSocketsWork } from "../server/net/pooled-socket.js";
import type { Bus, BusListener } from "../server/pubsub/bus.js";
import { AppMessaging } from "../server/pubsub/messaging.js";
import { Subscriptions } from "../server/pubsub/subscriptions.js";
import { TypedRoute } from "../server/routes/typed.js";
import { Runtime } from "../server/runtime/runtime.js";
import type { Settings } from "../server/settings/settings.js";
import { readTlsFiles } from "../server/settings/tls-files.js";
import { type AppFacts, HOOK_GRACE_MS, type StandIns } from "./backend.js";
import { redisBus } from "./bus/redis.js";
import { Lifecycle } from "./lifecycle.js";
import { loadApp, userFault } from "./loading/load-app.js";
import { OffloadPool } from "./offload/pool.js";
import { checkThreadsWork } from "./other-runtimes.js";
import { Readiness } from "./readiness.js";
import { within } from "./within.js";

/** In a reload, a peer that is in the middle of connecting gets this long to finish. */
const HANDSHAKE_GRACE_MS = 500;

function exampleOf(commands: TypedRoute[]): string {
  for (const { name, spec, args, needsLogin } of commands) {
    const numeric = args.parameters.every(
      ({ jsonSchema }) => jsonSchema.type === "integer" || jsonSchema.type === "number",
    );
    if (spec.idempotent && numeric && !needsLogin && !spec.yields && !spec.receives && /^[\w.]+$/.test(name)) {
      return ["JSON", name, ...args.parameters.map((_, i) => i + 1)].join(" ");
    }
  }
  return "COMMAND LIST";
}

/** `instrument()` of respack/otel adds its plugin here, since it runs before the app is loaded. */
function withAddedPlugins(app: App): App {
  const spec = app["~app"];
  const plugins = spec?.plugins ?? [];
  if (!appLoading.hasSubscribers || !Array.isArray(plugins)) return app;
  const event = { plugins: [...plugins] };
  appLoading.publish(event);
  return { "~app": { ...spec, ...event } };
}

export class AppHost {
  private isHalted = false;
  readonly readiness: Readiness;

  private constructor(
    readonly runtime: Runtime,
    readonly lifecycle: Lifecycle,
    readonly connections: Connections,
    /** The commands whose calls are counted. */
    readonly commands: readonly Route[],
    readonly offload: OffloadPool,
    private readonly acceptor: Acceptor,
    readonly facts: AppFacts,
  ) {
    this.readiness = new Readiness(runtime);
  }

  /** `source` is the app, or the absolute path of its file. */
  static async load(source: App | string, settings: Settings, log: PinoLogger, standIns?: StandIns): Promise<AppHost> {
    const tls = readTlsFiles(settings);
    const path = typeof source === "string" ? source : undefined;
    const sources = {};
    const offload = new OffloadPool(path, sources, settings, log);
    const compiled = await compile(
      withAddedPlugins(path === undefined ? (source as App) : await loadApp(path, sources, settings)),
      settings,
      path,
      offload,
    );
    const pooled = process.env.RESPACK_POOLED_SOCKETS !== "0" && (await pooledSocketsWork());
    if (!pooled) log.debug("Sockets are read the ordinary way, which is slower.");
    const subscriptions = new Subscriptions();
    const runtime = new Runtime(compiled.spec, settings, log, (each) => new AppMessaging(each, subscriptions, path));
    const connections = new Connections(runtime, compiled.routes, subscriptions);
    const warnings = [...compiled.warnings];
    const typed = compiled.commands.filter((route) => route instanceof TypedRoute);
    if (settings.bus !== undefined && !compiled.spec.pubsub)
      warnings.push("--bus does nothing, since the app has no `pubsub`.");
    const offloads = typed.some((route) => route.spec.offload);
    if (offloads && path !== undefined) checkThreadsWork(path, settings);
    if (offloads && path === undefined) {
      warnings.push(
        "Offloaded commands run on the event loop. Give serve() the app's path, so that threads can load it.",
      );
    }
    const facts = {
      warnings,
      hasLogins: runtime.hasLogins,
      example: exampleOf(typed),
      moves: pooled && !tls ? moveTraitsOf(runtime.app) : undefined,
    };
    return new AppHost(
      runtime,
      new Lifecycle(runtime, standIns),
      connections,
      compiled.commands,
      offload,
      new Acceptor(connections, tls, pooled),
      facts,
    );
  }

  /** `ownBus` carries messages within this server, unless --bus names another way. */
  async start(ownBus: (listener: BusListener) => Bus): Promise<void> {
    const { app, log, settings } = this.runtime;
    const { subscriptions } = this.connections;
    if (app.pubsub)
      subscriptions.bus =
        settings.bus === undefined ? ownBus(subscriptions) : await redisBus(settings.bus, subscriptions, log);
    await this.lifecycle.start();
    const withHooks = this.commands
      .filter((route) => route instanceof TypedRoute)
      .filter(({ spec }) => spec.threadStartup);
    try {
      if (withHooks.length > 0) await this.offload.warmUp(withHooks);
    } catch (error) {
      throw userFault("An offload thread could not start", error);
    }
    if (settings.metrics) await this.readiness.start();
  }

  accept(socket: Socket): void {
    if (this.isHalted) socket.destroy();
    else this.acceptor.accept(socket);
  }

  /** Reports an error that nothing has caught, and gives the id under which to log it. */
  reportUncaught(error: unknown): string {
    return this.runtime.report(error, { hook: "uncaught" });
  }

  /** Whether anything may be sending a report of an uncaught error. The process's own listener is not counted. */
  get mayBeReporting(): boolean {
    return this.runtime.reporters.exist || process.listenerCount("uncaughtException") > 1;
  }

  /** Stops serving at once, since an uncaught error may have left anything half done. The process is about to end. */
  halt(): void {
    this.isHalted = true;
    void this.lifecycle.resign();
    this.readiness.stop();
    this.acceptor.close();
    for (const connection of [...this.connections.all]) connection.destroy();
  }

  /**
   * Finishes the calls in flight, and runs the `shutdown` hook. Says whether the hooks went well.
   * There is a `mover` if other workers go on serving.
   */
  async stop(mover?: Mover): Promise<boolean> {
    const { runtime } = this;
    const resigned = this.lifecycle.resign();
    this.readiness.stop();
    for (let waited = 0; mover && this.acceptor.hasHandshakes && waited < HANDSHAKE_GRACE_MS; waited += 10)
      await delay(10);
    this.acceptor.close();
    await this.connections.drain(mover);
    let clean = true;
    const hooks = async (): Promise<void> => {
      await Promise.all([this.offload.close(), within(HOOK_GRACE_MS / 2, resigned)]);
      clean = await this.lifecycle.shutDown();
    };
    const finished = await within(HOOK_GRACE_MS, hooks());
    this.connections.subscriptions.bus?.close();
    if (finished) return clean;
    runtime.log.error(`The shutdown hook did not finish within ${HOOK_GRACE_MS} ms.`);
    return false;
  }
}
