// Whoever does the serving: this process, or a cluster of workers.

import type { Socket } from "node:net";
import type { MoveTraits } from "../server/moves/snapshot.js";

/** How long the `leader` and `shutdown` hooks get, together, after the drain. */
export const HOOK_GRACE_MS = 5000;

/** How long an error reporter gets to send its reports before the process ends. */
export const REPORT_GRACE_MS = 2000;

/** What is said of an app once, however many workers load it. */
export interface AppFacts {
  warnings: string[];
  hasLogins: boolean;
  /** A request that is safe to try, as typed after `redis-cli`. */
  example: string;
  /** Undefined if no connection can move to or from this worker. */
  moves: MoveTraits | undefined;
}

/** What a test puts in the place of the `startup` hooks. */
export interface StandIns {
  resources: unknown;
}

export interface Backend {
  /** Loads the app and runs its hooks. Throws a `SetupError` if it cannot start. */
  start(): Promise<AppFacts>;
  /** Takes a paused socket from which nothing has been read. */
  accept(socket: Socket): void;
  /** Whether anything is there to serve a call, and the app's `ready` hook agrees. */
  readonly ready: boolean;
  metrics(): Promise<string>;
  reload(): Promise<void>;
  /** Lets the calls in flight finish. Says whether everything ended well. */
  stop(): Promise<boolean>;
}
