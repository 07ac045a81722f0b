// What the primary and a worker say to each other. `respack` sets these apart from an app's own messages.

import type { Settings } from "../../server/settings/settings.js";
import type { AppFacts } from "../backend.js";
import type { BusEvent, BusRequest } from "../bus/cluster.js";
import type { Report } from "../metrics/read-runtime.js";

/** The environment variable that holds a worker's `Assignment`, as JSON. */
export const ASSIGNMENT = "_RESPACK_ASSIGNMENT";

export interface Assignment {
  path: string;
  settings: Settings;
  slot: number;
}

/** `socket` comes with one, and `sent` follows it: Node drops the whole message if the worker has no descriptor to spare. */
export type ToWorker = { respack: "prepare" | "start" | "lead" | "socket" | "sent" | "stop" };

export type BusToWorker = { respack: "bus"; events: BusEvent[] };

export type ToPrimary =
  | { respack: "loaded"; facts: AppFacts }
  /** Under --watch: the app has been loaded from this file. */
  | { respack: "imported"; path: string }
  /** How many connections the worker has from each address. */
  | { respack: "connections"; counts: Record<string, number> }
  /** What the app's `ready` hook says. */
  | { respack: "readiness"; isReady: boolean }
  | { respack: "failed"; message: string }
  | { respack: "bus"; requests: BusRequest[] }
  | ({ respack: "alive" } & Report)
  /** Nothing has handled a promise's rejection. The worker serves on until it is replaced. */
  | { respack: "faulted" }
  /** `took`, `missed`: the last socket has arrived, or has not. `terminated`: this worker was sent SIGTERM. */
  | { respack: "prepared" | "started" | "took" | "missed" | "resigned" | "terminated" };
