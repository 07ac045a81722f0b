// --watch: notices when a file that the app imported is saved.

import { existsSync, type FSWatcher, readdirSync, type Stats, unwatchFile, watch, watchFile } from "node:fs";
import { dirname, join } from "node:path";

const SOURCE = /^[^.].*\.[cm]?[jt]sx?$/;
const SETTLE_MS = 100;
const POLL_MS = 200;
const MOST_FOLDERS = 2000;

function projectOf(path: string): string {
  for (let folder = dirname(path); folder !== dirname(folder); folder = dirname(folder)) {
    if (existsSync(join(folder, "package.json"))) return folder;
  }
  return dirname(path);
}

/** Gives a function that stops the watching. Folders are watched, since many editors save by replacing the file. */
function watchFolders(roots: Set<string>, onSave: () => void): () => void {
  const watchers = new Map<string, FSWatcher>();

  // Node's own recursive watch would take in node_modules as well.
  const add = (folder: string): void => {
    if (watchers.has(folder) || watchers.size >= MOST_FOLDERS) return;
    try {
      const entries = readdirSync(folder, { withFileTypes: true });
      const watcher = watch(folder, (event, name) => changed(folder, event, name ?? ""));
      watchers.set(
        folder,
        watcher.on("error", () => drop(folder)),
      );
      for (const entry of entries) if (entry.isDirectory() && isOwn(entry.name)) add(join(folder, entry.name));
    } catch {
      // It is a file, is gone again, or may not be read.
    }
  };
  const drop = (folder: string): void => {
    watchers.get(folder)?.close();
    watchers.delete(folder);
  };
  const changed = (folder: string, event: string, name: string): void => {
    if (SOURCE.test(name)) {
      onSave();
    } else if (event === "rename" && isOwn(name)) {
      drop(join(folder, name));
      add(join(folder, name));
    }
  };

  for (const root of roots) add(root);
  return () => {
    for (const folder of [...watchers.keys()]) drop(folder);
  };
}

const isOwn = (name: string): boolean => name !== "" && !name.startsWith(".") && name !== "node_modules";

export class Watcher {
  private phase: "starting" | "watching" | "stopped" = "starting";
  private savedWhileStarting = false;
  private readonly files: Set<string> = new Set();
  private stopWatchingFolders: (() => void) | undefined = undefined;
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(private readonly onSave: () => void) {}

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
    clearTimeout(this.timer);
    this.timer = setTimeout(this.onSave, POLL_MS + SETTLE_MS);
  }

  start(): void {
    this.phase = "watching";
    if (this.savedWhileStarting) this.saved();
  }

  /** After a failed reload, the cure may be a file that does not exist yet. So every script of the projects counts. */
  widen(): void {
    if (this.phase !== "watching") return;
    this.stopWatchingFolders ??= watchFolders(new Set([...this.files].map(projectOf)), () => this.saved());
  }

  narrow(): void {
    this.stopWatchingFolders?.();
    this.stopWatchingFolders = undefined;
  }

  stop(): void {
    this.phase = "stopped";
    this.narrow();
    clearTimeout(this.timer);
    for (const path of this.files) unwatchFile(path, this.polled);
  }
}
