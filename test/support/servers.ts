// Servers for tests: in this process, or as the real program.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as delay } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { defineApp, serve } from "respack";

// The tests run from a compiled copy, so a path relative to `import.meta.url` would lead elsewhere.
export const ROOT = fileURLToPath(new URL(".", import.meta.resolve("respack/package.json")));
export const CLI = join(ROOT, "dist/cli/main.js");

/**
 * The path of an app's compiled copy, on which a worker starts for about half the CPU that TypeScript costs.
 * A script that runs these files through tsx has no such copy, and gets the source.
 */
export function compiled(source) {
  if (import.meta.url.endsWith(".ts")) return join(ROOT, source);
  return fileURLToPath(new URL(`../../${source.replace(/\.ts$/, ".mjs")}`, import.meta.url));
}

export const DEMO = compiled("examples/demo/app.ts");
export const DEMO_SOURCE = join(ROOT, "examples/demo/app.ts");
export const FIXTURE = compiled("test/fixtures/app.ts");
/** The cheapest app to start. */
export const LIGHT = join(ROOT, "test/fixtures/light.mjs");

/** Serves an app, or commands, in this process. */
export function local(app, options = {}) {
  const whole = typeof app === "string" || "~app" in app ? app : defineApp({ commands: app });
  return serve(whole, { port: 0, workers: 0, metrics: false, logLevel: "silent", drainTimeout: 200, ...options });
}

/** Resolves with the first truthy value of `check`. For what raises no event. */
export async function until(check, ms = 30_000) {
  for (const deadline = Date.now() + ms; ; await delay(15)) {
    const value = await check();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`This never came true: ${check}`);
  }
}

/**
 * Waits for an event that must come before the server's own timeouts, the shortest of which is 20 s.
 * Those end every call, stream and connection in the end, so an unbounded wait would pass whatever the cause.
 */
export function soon(event) {
  const late = new Error("The event did not come within 15 s.");
  let timer: NodeJS.Timeout;
  const limit = new Promise((_, reject) => (timer = setTimeout(reject, 15_000, late)));
  return Promise.race([event, limit]).finally(() => clearTimeout(timer));
}

export function gate() {
  let open = (_value) => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(opened, { open });
}

export async function freePort() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  return port;
}

export function isAlive(pid) {
  try {
    // An orphan that has ended may stay a zombie where process 1 does not collect it.
    return !execFileSync("ps", ["-o", "stat=", "-p", String(pid)], { encoding: "utf8" }).startsWith("Z");
  } catch (error) {
    // With this status `ps` says that there is no such process. Any other failure says nothing about it.
    if (error.status !== 1 || error.stderr !== "") throw error;
    return false;
  }
}

export const residentMiB = (pid) =>
  Number(execFileSync("ps", ["-o", "rss=", "-p", String(pid)], { encoding: "utf8" })) / 1024;

/** A folder of files in which `respack` and `zod` can be imported. */
export function project(files = {}) {
  const path = mkdtempSync(join(tmpdir(), "respack-"));
  mkdirSync(join(path, "node_modules"));
  symlinkSync(ROOT, join(path, "node_modules/respack"));
  for (const name of ["zod", "@types"]) symlinkSync(join(ROOT, "node_modules", name), join(path, "node_modules", name));
  const folder = {
    path,
    file: (name) => join(path, name),
    read: (name) => readFileSync(join(path, name), { encoding: "utf8", flag: "a+" }),
    lines: (name) => folder.read(name).split("\n").filter(Boolean),
    write(name, content) {
      mkdirSync(dirname(join(path, name)), { recursive: true });
      writeFileSync(join(path, name), content);
    },
    [Symbol.dispose]: () => rmSync(path, { recursive: true, force: true }),
  };
  for (const [name, content] of Object.entries(files)) folder.write(name, content);
  return folder;
}

const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_|RESPACK_|DEMO_|NODE_TEST)/.test(name)),
);

/** A child process whose output is kept. Disposing of it ends it. */
export class Program {
  stdout = "";
  stderr = "";

  constructor(command, args, { env, input, ...options } = {}) {
    this.child = spawn(command, args, { cwd: ROOT, env: { ...cleanEnv, ...env }, ...options });
    this.pid = this.child.pid;
    this.child.stdout.setEncoding("utf8").on("data", (text) => (this.stdout += text));
    this.child.stderr.setEncoding("utf8").on("data", (text) => (this.stderr += text));
    this.child.stdin.on("error", () => {});
    if (input !== undefined) this.child.stdin.end(input);
    this.ended = once(this.child, "close").then(([code, signal]) => ({
      code,
      signal,
      stdout: this.stdout,
      stderr: this.stderr,
    }));
  }

  /** Its log lines so far. */
  get logs() {
    return this.stdout
      .split("\n")
      .slice(0, -1)
      .filter((line) => line.startsWith("{"))
      .map((line) => JSON.parse(line));
  }

  logged(pattern, count = 1) {
    return until(() => this.logs.filter(({ msg }) => pattern.test(msg))[count - 1]);
  }

  /** Resolves with the first line of output that matches. */
  line(pattern) {
    return new Promise((resolve, reject) => {
      createInterface({ input: this.child.stdout }).on("line", (line) => pattern.test(line) && resolve(line));
      this.ended.then(({ stdout, stderr }) => reject(new Error(`It ended first: ${stdout}${stderr}`)), reject);
    });
  }

  /** Waits for a server's ready line, and takes its address from it. */
  async ready() {
    const { url, port, metricsUrl } = JSON.parse(await this.line(/respack is ready/));
    return Object.assign(this, { url, port, metricsUrl });
  }

  children() {
    const rows = execFileSync("ps", ["-A", "-o", "pid=,ppid="], { encoding: "utf8" }).trim().split("\n");
    return rows
      .map((row) => row.trim().split(/\s+/).map(Number))
      .filter(([, parent]) => parent === this.pid)
      .map(([pid]) => pid);
  }

  stop(signal = "SIGTERM") {
    this.child.kill(signal);
    return this.ended;
  }

  async [Symbol.asyncDispose]() {
    await this.stop();
  }
}

export const run = (command, args, options) => new Program(command, args, { input: "", ...options }).ended;
export const respack = (args, options) => run(process.execPath, [CLI, ...args], options);

export function launch(app, flags = [], options = {}) {
  return new Program(
    process.execPath,
    [CLI, "serve", app, "--port", "0", "--metrics-port", "0", "--workers", "1", ...flags],
    options,
  );
}

/** `respack serve`, once it is ready. Later flags win over the defaults. */
export const served = (app, flags, options) => launch(app, flags, options).ready();

/** The samples of a scrape, by name and labels. */
export async function scrape(server) {
  const text = await (await fetch(`${server.metricsUrl}/metrics`)).text();
  return Object.fromEntries(
    [...text.matchAll(/^([a-z].*) (\S+)$/gm)].map(([, series, value]) => [series, Number(value)]),
  );
}
