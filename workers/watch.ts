// --watch: notices when a source file of the app's project is saved.

import { existsSync, type FSWatcher, readdirSync, watch } from "node:fs";
import { dirname, join } from "node:path";

const SOURCE = /^[^.].*\.[cm]?[jt]sx?$/;
const SETTLE_MS = 100;
const MOST_FOLDERS = 2000;

function projectOf(path: string): string {
  for (let folder = dirname(path); folder !== dirname(folder); folder = dirname(folder)) {
    if (existsSync(join(folder, "package.json"))) return folder;
  }
  return dirname(path);
}

/** Gives a function that stops the watching. Folders are watched, since many editors save by replacing the file. */
export function watchProject(appPath: string, onSave: () => void): () => void {
  const watchers = new Map<string, FSWatcher>();
  let timer: NodeJS.Timeout | undefined;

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
      clearTimeout(timer);
      timer = setTimeout(onSave, SETTLE_MS);
    } else if (event === "rename" && isOwn(name)) {
      drop(join(folder, name));
      add(join(folder, name));
    }
  };

  add(dirname(appPath));
  add(projectOf(appPath));
  return () => {
    clearTimeout(timer);
    for (const folder of [...watchers.keys()]) drop(folder);
  };
}

const isOwn = (name: string): boolean => name !== "" && !name.startsWith(".") && name !== "node_modules";
