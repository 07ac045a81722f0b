// Serves in this process, with no workers.

import type { Socket } from "node:net";
import { SetupError } from "../protocol/errors.js";
import type { App } from "../server/define/app.js";
import type { PinoLogger } from "../server/define/log.js";
import type { Settings } from "../server/settings/settings.js";
import type { AppHost } from "./app-host.js";
import type { AppFacts, Backend, StandIns } from "./backend.js";
import { localBus } from "./bus/topic-table.js";
import { droppedLines } from "./log/output.js";
import { metric } from "./metrics/definitions.js";
import { MergedMetrics } from "./metrics/merge.js";
import { REPORT_MS, WorkerMetrics } from "./metrics/read-runtime.js";

export class InProcess implements Backend {
  private serving = false;
  host: AppHost | undefined = undefined;
  private starting: Promise<unknown> | undefined = undefined;
  private early: Socket[] = [];
  private readonly merged: MergedMetrics = new MergedMetrics();
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(
    private readonly source: App | string,
    private readonly settings: Settings,
    private readonly log: PinoLogger,
    private readonly standIns: StandIns | undefined,
  ) {}

  get ready(): boolean {
    return this.serving && this.host?.readiness.isReady === true;
  }

  start(): Promise<AppFacts> {
    const started = this.startHost();
    this.starting = started.catch(() => {});
    return started;
  }

  private async startHost(): Promise<AppFacts> {
    // Imported here, so that a primary, which serves no call, starts without the code that does.
    const { AppHost } = await import("./app-host.js");
    const host = await AppHost.load(this.source, this.settings, this.log, this.standIns);
    this.host = host;
    await host.lifecycle.prepare();
    await host.start(localBus);
    if (this.settings.metrics) {
      const metrics = new WorkerMetrics(host, 1);
      const report = async (): Promise<void> => {
        const read = await metrics.read();
        this.merged.report(this, read.metrics, read.calls);
      };
      await report();
      this.timer = setInterval(report, REPORT_MS).unref();
    }
    host.lifecycle.lead();
    this.serving = true;
    for (const socket of this.early.splice(0)) host.accept(socket);
    return host.facts;
  }

  accept(socket: Socket): void {
    if (this.serving) this.host?.accept(socket);
    else if (this.early.length < this.settings.maxConnections) this.early.push(socket.on("error", () => {}));
    else socket.destroy();
  }

  metrics(): Promise<string> {
    return this.merged.render([
      metric("workers", this.serving ? 1 : 0),
      metric("connection_moves_total", 0, { reason: "reload", outcome: "moved" }),
      metric("log_lines_dropped_total", droppedLines()),
      metric("worker_restarts_total", 0, { reason: "crash" }),
    ]);
  }

  async reload(): Promise<void> {
    throw new SetupError("A reload replaces workers, and this server has none. Start it with --workers 1 or more.");
  }

  async stop(): Promise<boolean> {
    await this.starting;
    for (const socket of this.early.splice(0)) socket.destroy();
    const clean = (await this.host?.stop()) ?? true;
    clearInterval(this.timer);
    this.serving = false;
    return clean;
  }
}
