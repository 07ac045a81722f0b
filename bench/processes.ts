// The benchmark's child processes: starting, pinning, measuring and ending them.

import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { createInterface } from "node:readline";

const hasProc = existsSync("/proc/self/schedstat");

function allowedCores(): number[] {
  const list = /: (\S+)/.exec(
    spawnSync("taskset", ["-cp", String(process.pid)], { encoding: "utf8" }).stdout ?? "",
  )?.[1];
  return (list?.split(",") ?? []).flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number);
    return Array.from({ length: last - first + 1 }, (_, i) => first + i);
  });
}

const cores = allowedCores();

/** Whether a one-worker server and the load each have a core of their own. */
export const pinned: boolean = cores.length >= 2;

/** The cores on which a child may run. */
const PLACES = { server: String(cores[0]), load: String(cores.at(-1)), anywhere: cores.join() };

export function pinLoad(): void {
  if (pinned) execFileSync("taskset", ["-acp", PLACES.load, String(process.pid)]);
}

const running = new Set<Child>();

// A respack worker ends by itself when its primary is killed, and so does a node:cluster worker.
process.on("exit", () => {
  for (const child of running) child.process.kill("SIGKILL");
});
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(130));

export class Child {
  readonly process: ChildProcess;
  readonly ended: Promise<unknown>;

  constructor(command: string[], env: NodeJS.ProcessEnv, place: keyof typeof PLACES, cwd?: string) {
    const [file, ...args] = pinned ? ["taskset", "-c", PLACES[place], ...command] : command;
    const inherited = Object.entries(process.env).filter(([name]) => !/^(npm_|RESPACK_|DEMO_)/.test(name));
    this.process = spawn(file, args, {
      env: { ...Object.fromEntries(inherited), NODE_ENV: "production", ...env },
      cwd,
      stdio: ["pipe", "pipe", "inherit"],
    });
    running.add(this);
    this.ended = once(this.process, "exit").finally(() => running.delete(this));
  }

  /** Resolves with the first line of its output that `pick` makes something of. */
  until<T>(pick: (line: string) => T | undefined): Promise<T> {
    return new Promise((resolve, reject) => {
      createInterface({ input: this.process.stdout as NodeJS.ReadableStream }).on("line", (line) => {
        const found = pick(line);
        if (found !== undefined) resolve(found);
      });
      this.ended.then(
        () => reject(new Error(`${this.process.spawnargs.join(" ")} ended before it was ready.`)),
        reject,
      );
    });
  }

  /** Its own id, and then its children's. */
  pids(): number[] {
    const pid = this.process.pid as number;
    const rows = execFileSync("ps", ["-A", "-o", "pid=,ppid="], { encoding: "utf8" }).trim().split("\n");
    return [
      pid,
      ...rows
        .map((row) => row.trim().split(/\s+/).map(Number))
        .filter(([, parent]) => parent === pid)
        .map(([child]) => child),
    ];
  }

  async stop(): Promise<void> {
    this.process.kill("SIGTERM");
    await this.ended;
  }
}

const ps = (field: string, pid: number): string =>
  execFileSync("ps", ["-o", `${field}=`, "-p", String(pid)], { encoding: "utf8" }).trim();

/** User and system time of these processes, with all their threads. */
export function cpuSeconds(pids: number[]): number {
  const one = (pid: number): number => {
    if (!hasProc)
      return ps("time", pid)
        .split(":")
        .reduce((total, part) => total * 60 + Number(part), 0);
    const tasks = `/proc/${pid}/task`;
    return readdirSync(tasks).reduce(
      (total, task) => total + Number.parseInt(readFileSync(`${tasks}/${task}/schedstat`, "utf8"), 10) / 1e9,
      0,
    );
  };
  return pids.reduce((total, pid) => total + one(pid), 0);
}

export const residentMiB = (pid: number): number => Number(ps("rss", pid)) / 1024;

/** The most that it has had resident, where the system tells. */
export function peakMiB(pid: number): number {
  return hasProc
    ? Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) / 1024
    : residentMiB(pid);
}
