// How a worker process is started: from which release, in which folder, and with which of Node's flags.

import cluster, { type Worker } from "node:cluster";
import { existsSync, realpathSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { linkedFolder } from "../loading/load-app.js";
import { ASSIGNMENT, type Assignment } from "./messages.js";

/**
 * By default glibc hands the memory of collected Buffers back to the kernel at once, and the next large argument pays a page
 * fault for every 4 KiB. That tripled the cost of a 64 KiB echo. These are the highest values that glibc would choose by itself.
 */
const MALLOC_TUNING = { MALLOC_MMAP_THRESHOLD_: String(32 << 20), MALLOC_TRIM_THRESHOLD_: String(64 << 20) };

const OWN_ENTRY = fileURLToPath(new URL("./worker-main.js", import.meta.url));

/** Node's flags for this process, without those that say what it runs. */
function inheritedFlags(): string[] {
  let dropped = false;
  return process.execArgv.filter((word) => {
    // A flag's value goes with the flag.
    if (word.startsWith("-")) dropped = /^(-e$|-p$|-pe$|--(eval|print|input-type|test|watch)\b)/.test(word);
    return !dropped;
  });
}

/** The worker's entry in the copy of respack that the app's file imports now. */
function entryBeside(app: string): string | undefined {
  try {
    const manifest = createRequire(realpathSync(app)).resolve("respack/package.json");
    return join(dirname(manifest), "dist/workers/cluster/worker-main.js");
  } catch {
    return undefined;
  }
}

/** A deployment may point a link such as `current` at a new release, and remove the old one. So links are followed at each start. */
export class Launcher {
  private readonly folder: string | undefined = linkedFolder();
  private readonly firstFolder: string = process.cwd();
  /** Whether respack itself is installed in the release, and so goes with it. */
  private readonly isInRelease: boolean;

  constructor(private readonly app: string) {
    this.isInRelease = entryBeside(app) === OWN_ENTRY;
  }

  fork(assignment: Assignment, outputs: ("inherit" | "pipe")[]): Worker {
    const { folder, app } = this;
    // If the link has gone, the first release is all there is.
    const isLinked = folder !== undefined && existsSync(folder);
    const path =
      folder !== undefined && !isLinked && app.startsWith(folder + sep)
        ? this.firstFolder + app.slice(folder.length)
        : app;
    const exec = (this.isInRelease && entryBeside(path)) || OWN_ENTRY;
    const stdio = ["inherit", ...outputs, "ipc"];
    cluster.setupPrimary({ exec, args: [], execArgv: inheritedFlags(), cwd: isLinked ? folder : undefined, stdio });
    return cluster.fork({ ...MALLOC_TUNING, ...process.env, [ASSIGNMENT]: JSON.stringify({ ...assignment, path }) });
  }
}
