// --watch: notices when a file that the app imported is saved.

import { type Stats, unwatchFile, watchFile } from "node:fs";

const SETTLE_MS = 100;
const POLL_MS = 200;
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 5000;

export class Watcher {
  private phase: "starting" | "watching" | "stopped" = "starting";
  private savedWhileStarting = false;
  private readonly files: Set<string> = new Set();
  private retryMs = 0;
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(private readonly reload: (isRetry: boolean) => void) {}

  /** Files are polled. That goes on working when a build replaces their folder, and on a volume that raises no events. */
  follow(path: string): void {
    if (this.phase === "stopped" || this.files.has(path)) return;
    this.files.add(path);
    watchFile(path, { interval: POLL_MS, persistent: false }, this.polled);
  }

  // A file that is missing from the start is reported once, with no change.
  private readonly polled = (now: Stats, before: Stats): void => {
    if (now.ctimeMs !== before.ctimeMs || now.ino !== before.ino || now.size !== before.size) this.saved();
  };

  private saved(): void {
    if (this.phase === "starting") this.savedWhileStarting = true;
    if (this.phase !== "watching") return;
    this.retryMs = 0;
    this.reloadIn(POLL_MS + SETTLE_MS, false);
  }

  start(envFiles: readonly string[]): void {
    for (const path of envFiles) this.follow(path);
    this.phase = "watching";
    if (this.savedWhileStarting) this.saved();
  }

  /** The cure may be anything: a new file, an installed package, or a database that starts. So the reload is tried again. */
  failed(): void {
    if (this.phase !== "watching" || this.timer !== undefined) return;
    this.retryMs = Math.min(this.retryMs + FIRST_RETRY_MS, LONGEST_RETRY_MS);
    this.reloadIn(this.retryMs, true);
  }

  private reloadIn(ms: number, isRetry: boolean): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.reload(isRetry);
    }, ms);
  }

  stop(): void {
    this.phase = "stopped";
    clearTimeout(this.timer);
    for (const path of this.files) unwatchFile(path, this.polled);
  }
}
