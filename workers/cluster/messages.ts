// What the primary and a worker say to each other. `respack` sets these apart from an app's own messages.

import type { CloseCause, MoveOutcome } from "../../server/moves/outcome.js";
import type { MoveReason, Obstacle } from "../../server/moves/snapshot.js";
import type { Settings } from "../../server/settings/settings.js";
import type { AppFacts } from "../backend.js";
import type { BusEvent, BusRequest } from "../bus/cluster.js";
import type { Report } from "../metrics/read-runtime.js";

/** The environment variable that holds a worker's `Assignment`, as JSON. */
export const ASSIGNMENT = "_RESPACK_ASSIGNMENT";

export interface InspectorAddress {
  host: string;
  port: number;
}

export interface Assignment {
  path: string;
  settings: Settings;
  slot: number;
  /** Where the first worker listens for a debugger, in the primary's place. */
  inspectAt: InspectorAddress | undefined;
}

/** `socket` comes with one, and `sent` follows it: Node drops the whole message if the worker has no descriptor to spare. */
export type ToWorker =
  | { respack: "prepare" | "start" | "lead" | "socket" | "sent" }
  /** With `replaced`, other workers go on serving. It says what keeps them from taking connections over. */
  | { respack: "stop"; replaced?: { obstacle?: Obstacle } }
  | MoveToWorker;

// Bytes travel as base64. A socket always comes with a short message of its own: if its sender died in the middle of a long
// message, Node would hold the socket open for ever, waiting for the rest.
export type MoveToWorker =
  /** Move this many connections to other workers. */
  | { respack: "give"; count: number }
  /** A piece of a snapshot. The other pieces follow, and then `moved-socket` and `sent`. */
  | { respack: "arriving"; piece: string }
  | { respack: "moved-socket"; id: string }
  | { respack: "tail"; id: string; messages?: string }
  | { respack: "move-ended"; id: string; outcome: MoveOutcome };

export type MoveToPrimary =
  /** Each `piece` of the snapshot, `leaving-socket` and `departed` follow. */
  | { respack: "departing"; id: string; reason: MoveReason; address: string; hasTail: boolean }
  | { respack: "piece"; id: string; piece: string }
  | { respack: "leaving-socket" | "departed"; id: string }
  | { respack: "tail"; id: string; messages?: string }
  | { respack: "arrived"; id: string; outcome: MoveOutcome };

export type BusToWorker = { respack: "bus"; events: BusEvent[] };

export type ToPrimary =
  | MoveToPrimary
  /** A reload closes a connection that has not left this worker. */
  | { respack: "closed"; cause: CloseCause }
  /** Connections still wait for their turn to move, so the drain goes on. */
  | { respack: "extended" }
  | { respack: "loaded"; facts: AppFacts }
  /** Under --watch: the app has been loaded from this file. */
  | { respack: "imported"; path: string }
  /** How many connections the worker has from each address. */
  | { respack: "connections"; counts: Record<string, number> }
  /** What the app's `ready` hook says. */
  | { respack: "readiness"; isReady: boolean }
  | { respack: "failed"; message: string }
  | { respack: "bus"; requests: BusRequest[] }
  | ({ respack: "alive"; isInspected: boolean } & Report)
  /** Nothing has handled a promise's rejection. The worker serves on until it is replaced. */
  | { respack: "faulted" }
  /** Nothing has caught an error. The worker serves no more, and ends once its error reporter has had some time. */
  | { respack: "crashed" }
  /** `took`, `missed`: the last socket has arrived, or has not. `terminated`: this worker was sent SIGTERM. */
  | { respack: "prepared" | "started" | "took" | "missed" | "resigned" | "terminated" };
