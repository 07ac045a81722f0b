// The entry of a cluster worker: it carries out the primary's orders.

import type { Socket } from "node:net";
import { errorFields, explain } from "../../protocol/error-fields.js";
import { SetupError } from "../../protocol/errors.js";
import { timerDelay } from "../../protocol/timer.js";
import type { SocketHandle } from "../../server/connection/transport.js";
import type { Obstacle } from "../../server/moves/snapshot.js";
import { AppHost } from "../app-host.js";
import { REPORT_GRACE_MS } from "../backend.js";
import { WorkerBus } from "../bus/cluster.js";
import { reportFiles } from "../loading/load-app.js";
import { createLogger } from "../log/logger.js";
import { writeWithoutBuffer } from "../log/output.js";
import { REPORT_MS, WorkerMetrics } from "../metrics/read-runtime.js";
import { isInspected, openInspector } from "./inspector.js";
import { ASSIGNMENT, type Assignment, type BusToWorker, type ToWorker } from "./messages.js";
import { onPrimaryLost, report } from "./to-primary.js";
import { WorkerMoves } from "./worker-moves.js";

const { path, settings, slot, inspectAt }: Assignment = JSON.parse(process.env[ASSIGNMENT] as string);
delete process.env[ASSIGNMENT];
// The primary reads all that a worker writes, and holds the buffer.
writeWithoutBuffer();
const log = createLogger(settings.logLevel);

/** The primary learns of opened and closed connections after this long, or later where there are many to count. */
const COUNT_MS = 10;

let host: AppHost | undefined;
let metrics: WorkerMetrics | undefined;
/** The step of starting that is under way. */
let starting: Promise<void>;
let bus: WorkerBus | undefined;
let moves: WorkerMoves | undefined;
/** Without a primary, nothing else would end a worker whose hook never returns. */
let lastResort: NodeJS.Timeout | undefined;
let serving = false;
let stopping = false;
/** Set while the worker only waits for its error reporter. */
let crashed = false;
let took = false;
let warnedAt = 0;
let countDue = false;

async function reportAlive(): Promise<void> {
  await report({ respack: "alive", isInspected: isInspected(), metrics: [], calls: [], ...(await metrics?.read()) });
}

async function failToStart(error: unknown): Promise<never> {
  await report({ respack: "failed", message: error instanceof SetupError ? error.message : explain(error) });
  process.exit(1);
}

async function load(): Promise<void> {
  if (settings.watch) reportFiles((file) => void report({ respack: "imported", path: file }));
  host = await AppHost.load(path, settings, log);
  await report({ respack: "loaded", facts: host.facts });
}

async function start(loaded: AppHost): Promise<void> {
  loaded.readiness.onChange = () => void report({ respack: "readiness", isReady: loaded.readiness.isReady });
  await loaded.start(
    (listener) => (bus = new WorkerBus(listener, (requests) => void report({ respack: "bus", requests }))),
  );
  if (settings.metrics) metrics = new WorkerMetrics(loaded, slot);
  loaded.runtime.worker = { number: slot, count: settings.workers };
  if (settings.workers > 1) loaded.connections.onChange = () => reportConnectionsSoon(loaded);
  moves = new WorkerMoves(loaded.connections, report, () => {
    lastResort?.refresh();
    void report({ respack: "extended" });
  });
  await reportAlive();
  setInterval(reportAlive, REPORT_MS);
  serving = true;
  await report({ respack: "started" });
}

function reportConnectionsSoon({ connections }: AppHost): void {
  if (countDue) return;
  countDue = true;
  setTimeout(
    () => {
      countDue = false;
      void report({ respack: "connections", counts: connections.countByAddress() });
    },
    COUNT_MS + connections.size / 20,
  );
}

function missSocket({ runtime }: AppHost): void {
  void report({ respack: "missed" });
  moves?.missed();
  runtime.counters.refused("max_connections");
  if (Date.now() - warnedAt < 60_000) return;
  warnedAt = Date.now();
  log.warn(
    "A worker is refusing connections, because it has no file descriptor to spare. Raise the limit (ulimit -n).",
  );
}

async function stop(replaced?: { obstacle?: Obstacle }): Promise<void> {
  // The whole server may be told to stop in the middle of a reload, and then there is nowhere left to move to.
  if (replaced === undefined) moves?.sender.cancel();
  else if (moves !== undefined && !stopping) moves.sender.obstacle = replaced.obstacle;
  if (stopping || crashed) return;
  stopping = true;
  lastResort = setTimeout(() => process.exit(1), timerDelay(settings.drainTimeout + 10_000));
  if (host === undefined) process.exit(0);
  await starting;
  void host.lifecycle.resign().then(() => report({ respack: "resigned" }));
  const clean = await host.stop(replaced && moves?.sender);
  await reportAlive();
  if (!crashed) process.exit(clean ? 0 : 1);
}

process.on("message", (message: ToWorker | BusToWorker | undefined, socket) => {
  const loaded = host as AppHost;
  switch (message?.respack) {
    case "socket":
      // Said before anything is read: if this worker dies sooner, the primary gives the socket to another.
      void report({ respack: "took" });
      took = true;
      if (socket) loaded.accept(socket as Socket);
      break;
    case "moved-socket":
      void report({ respack: "took" });
      took = true;
      if (crashed) (socket as SocketHandle | undefined)?.close();
      else moves?.handle(message, socket as SocketHandle);
      break;
    case "give":
    case "arriving":
    case "tail":
    case "move-ended":
      moves?.handle(message, undefined);
      break;
    case "sent":
      if (!took) missSocket(loaded);
      took = false;
      break;
    case "bus":
      bus?.receive(message.events);
      break;
    case "prepare":
      starting = loaded.lifecycle.prepare().then(() => report({ respack: "prepared" }), failToStart);
      break;
    case "start":
      starting = start(loaded).catch(failToStart);
      break;
    case "lead":
      loaded.lifecycle.lead();
      break;
    case "stop":
      void stop(message.replaced);
  }
});

// A terminal or a service manager signals every process of the group. The primary decides what follows.
process.on("SIGINT", () => {});
process.on("SIGHUP", () => {});
process.on("SIGTERM", () => void report({ respack: "terminated" }));

onPrimaryLost(() => {
  bus?.close();
  moves?.receiver.cancel();
  void stop();
});

process.on("uncaughtException", (error, origin) => {
  if (!serving) {
    void failToStart(`The app failed while starting: ${explain(error)}`);
    return;
  }
  const fields = { errorId: host?.reportUncaught(error), error: errorFields(error) };
  // A rejection has cut no synchronous work short, so the worker can serve on until another has taken its place.
  if (origin === "unhandledRejection") {
    log.error(fields, "A worker is being replaced, because nothing caught this rejection.");
    void report({ respack: "faulted" });
    return;
  }
  log.error(fields, "A worker is ending, because nothing caught this error.");
  if (!host?.mayBeReporting) process.exit(1);
  if (crashed) return;
  crashed = true;
  setTimeout(() => process.exit(1), REPORT_GRACE_MS);
  void report({ respack: "crashed" });
  host.halt();
});

if (inspectAt !== undefined) void openInspector(inspectAt, slot);
starting = load().catch(failToStart);
