// Whoever does the serving: this process, or a cluster of workers.

import type { Socket } from "node:net";
import type { AppFacts } from "./app-host.js";

export interface Backend {
  /** Loads the app and runs its hooks. Throws a `SetupError` if it cannot start. */
  start(): Promise<AppFacts>;
  /** Takes a paused socket from which nothing has been read. */
  accept(socket: Socket): void;
  /** Whether anything is there to serve a call. */
  readonly serving: boolean;
  metrics(): Promise<string>;
  reload(): Promise<void>;
  /** Lets the calls in flight finish. Says whether everything ended well. */
  stop(): Promise<boolean>;
}
