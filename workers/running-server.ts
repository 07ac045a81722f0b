// A whole server: the port, the backend behind it, and the metrics port.

import type { Server as HttpServer } from "node:http";
import { type AddressInfo, createServer, type Server as NetServer } from "node:net";
import { resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { errorFields } from "../protocol/error-fields.js";
import { messageOf, SetupError } from "../protocol/errors.js";
import type { App } from "../server/define/app.js";
import type { PinoLogger } from "../server/define/log.js";
import { loadEnvFiles } from "../server/settings/env-file.js";
import { isLoopback } from "../server/settings/networks.js";
import type { Settings } from "../server/settings/settings.js";
import type { AppFacts, Backend, StandIns } from "./backend.js";
import { Supervisor } from "./cluster/supervisor.js";
import { InProcess } from "./in-process.js";
import { listenOnPath, listenOnPort } from "./listen.js";
import { createLogger, levelFor, outputThrough } from "./log/logger.js";
import { flushOutput } from "./log/output.js";
import { createMetricsServer } from "./metrics/http.js";
import { Watcher } from "./watch.js";

/** A server that is serving. */
export interface Server extends AsyncDisposable {
  /** Where to connect, such as `redis://127.0.0.1:7777`. */
  readonly url: string;
  /** The port that it listens on, or 0 on a Unix socket. */
  readonly port: number;
  /** Where `/metrics`, `/healthz` and `/readyz` are, unless they are turned off. */
  readonly metricsUrl: string | undefined;
  /** Resolves once it has stopped. Rejects if it stopped because no worker would start, or did not stop cleanly. */
  readonly closed: Promise<void>;
  /** Replaces the workers one at a time, with the code and certificates now on disk. If that fails, the old ones go on. */
  reload(): Promise<void>;
  /** Stops listening, lets the calls in flight finish, and runs the `shutdown` hooks. */
  close(): Promise<void>;
}

/** An address at which this machine reaches a server, also one that listens on all of them. */
function reach({ address }: AddressInfo): string {
  return address === "0.0.0.0" ? "127.0.0.1" : address === "::" ? "::1" : address;
}

const authority = (bound: AddressInfo): string =>
  `${bound.family === "IPv6" ? `[${reach(bound)}]` : reach(bound)}:${bound.port}`;

export class RunningServer implements Server {
  url = "";
  port = 0;
  metricsUrl: string | undefined = undefined;
  readonly closed: Promise<void>;
  readonly log: PinoLogger;
  private readonly backend: Backend;
  private readonly listener: NetServer;
  private readonly metricsServer: HttpServer | undefined;
  private ready = false;
  private stopped: Promise<void> | undefined = undefined;
  private announceStop: (outcome: Promise<void>) => void = () => {};
  private readonly watcher: Watcher = new Watcher((isRetry) => void this.reloadAndLog(isRetry));
  private lastReloadFailure = "";

  /** `source` is the app, or the absolute path of its file. */
  constructor(
    source: App | string,
    private readonly settings: Settings,
    logger?: PinoLogger,
    standIns?: StandIns,
  ) {
    const log = logger ?? createLogger(settings.logLevel);
    this.log = log;
    this.backend =
      typeof source === "string" && settings.workers > 0
        ? new Supervisor(
            source,
            logger ? { ...settings, logLevel: levelFor(logger) } : settings,
            log,
            logger && outputThrough(logger),
            (error) => void this.stop(error),
            (path) => this.watcher.follow(path),
          )
        : new InProcess(source, settings, log, standIns);
    this.listener = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) =>
      this.backend.accept(socket),
    );
    const status = { metrics: () => this.backend.metrics(), ready: () => this.ready && this.backend.ready };
    this.metricsServer = settings.metrics ? createMetricsServer(status, log) : undefined;
    this.closed = new Promise((settle) => {
      this.announceStop = settle;
    });
    // Nobody has to wait for this, and `close()` reports the same.
    this.closed.catch(() => {});
  }

  /** Resolves once every worker serves, or the server has been closed first. */
  async start(): Promise<void> {
    try {
      await this.listen();
      if (this.stopped !== undefined) return;
      const facts = await this.backend.start();
      if (this.stopped !== undefined) return;
      this.ready = true;
      if (this.settings.watch) this.watcher.start(this.settings.envFile ?? []);
      this.announce(facts);
    } catch (error) {
      if (this.stopped !== undefined) return;
      await this.stop(error as Error);
    }
  }

  private async listen(): Promise<void> {
    const { listener, metricsServer, settings } = this;
    if (settings.socket === undefined) {
      await listenOnPort(listener, settings.host, settings.port, ["--host", "--port"]);
      const bound = listener.address() as AddressInfo;
      this.port = bound.port;
      this.url = `${settings.tlsCert === undefined ? "redis" : "rediss"}://${authority(bound)}`;
    } else {
      await listenOnPath(listener, settings.socket);
      this.url = `unix://${resolve(settings.socket).split("/").map(encodeURIComponent).join("/")}`;
    }
    if (metricsServer !== undefined) {
      await listenOnPort(
        metricsServer,
        settings.metricsHost,
        settings.metricsPort,
        ["--metrics-host", "--metrics-port"],
        " or --no-metrics",
      );
      this.metricsUrl = `http://${authority(metricsServer.address() as AddressInfo)}`;
    }
    for (const server of [listener, metricsServer]) {
      server?.on("error", (error) =>
        this.log.error({ error: errorFields(error) }, "A connection could not be accepted."),
      );
    }
  }

  private announce({ warnings, hasLogins, example }: AppFacts): void {
    const { log, settings, url, port, metricsUrl } = this;
    const bound = this.listener.address() as AddressInfo | string;
    for (const warning of warnings) log.warn(warning);
    if (typeof bound !== "string" && !isLoopback(bound.address) && !hasLogins && settings.tlsCa === undefined) {
      log.warn(
        `Listening on ${bound.address} with no authentication: whoever reaches the port can call every command. Give the app \`authenticate\`, or pass --tls-ca.`,
      );
    }
    const where =
      typeof bound === "string"
        ? `-s '${bound.replaceAll("'", "'\\''")}'`
        : `${settings.tlsCert === undefined ? "" : "--tls "}${reach(bound) === "127.0.0.1" ? "" : `-h ${reach(bound)} `}-p ${port}`;
    const how =
      this.backend instanceof InProcess
        ? "in one process"
        : `with ${settings.workers} worker${settings.workers === 1 ? "" : "s"}`;
    const message = `respack is ready on ${url} ${how}. Try: redis-cli ${where} ${example}`;
    if (process.stdout.isTTY) log.info(message);
    else log.info({ url, port, metricsUrl }, message);
  }

  async reload(): Promise<void> {
    if (!this.ready) throw new Error("The server is not serving.");
    if (this.settings.watch) loadEnvFiles(this.settings.envFile ?? [], process.env, true);
    await this.backend.reload();
    if (!this.ready) throw new Error("The server is stopping.");
  }

  async reloadAndLog(isRetry = false): Promise<void> {
    try {
      await this.reload();
      this.log.info("Reloaded.");
    } catch (error) {
      this.watcher.failed();
      if (isRetry && messageOf(error) === this.lastReloadFailure) return;
      this.lastReloadFailure = messageOf(error);
      if (this.ready)
        this.log.error(
          `The reload failed, and the workers that it had not replaced go on with the old code. ${messageOf(error)}`,
        );
      else if (this.stopped !== undefined) this.log.info("The reload was cut short, because the server is stopping.");
    }
  }

  close(): Promise<void> {
    return this.stop(undefined);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** The app, if it runs in this process and has been loaded. */
  get host(): InProcess["host"] {
    return this.backend instanceof InProcess ? this.backend.host : undefined;
  }

  /** Ends the workers without waiting for anything. */
  kill(): void {
    if (this.backend instanceof Supervisor) this.backend.kill();
  }

  private stop(cause: Error | undefined): Promise<void> {
    this.stopped ??= this.shutDown(cause);
    this.announceStop(this.stopped);
    return this.stopped;
  }

  private async shutDown(cause: Error | undefined): Promise<void> {
    const wasReady = this.ready;
    this.ready = false;
    if (this.backend instanceof Supervisor) this.backend.shuttingDown = true;
    this.watcher.stop();
    if (wasReady && cause === undefined && this.settings.drainDelay > 0) await delay(this.settings.drainDelay);
    this.listener.close();
    const clean = await this.backend.stop();
    await flushOutput();
    this.metricsServer?.close().closeAllConnections();
    if (cause !== undefined) throw cause;
    if (!clean)
      throw new SetupError(
        "The server stopped, but not cleanly: a shutdown hook failed, or a worker had to be killed.",
      );
  }
}
