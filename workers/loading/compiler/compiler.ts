// Answers from the cache, or from a thread that ends when it has no more work. In the worker itself, the compiler's memory would stay for good.

import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { MessageChannel, type MessagePort, receiveMessageOnPort, threadId, Worker } from "node:worker_threads";
import { foldersAbove } from "../files.js";
import { type Answer, digest, digestOfFile, type Job, readIfThere } from "./jobs.js";

const PATIENCE_MS = 120_000;
const IDLE_MS = 500;
/** Whoever asks is blocked, and would not see the thread's `error` event. So the thread itself reports that it cannot load. */
const BOOTSTRAP = `const { port, done, url } = require("node:worker_threads").workerData;
  import(url).catch((error) => port.on("message", () => {
    port.postMessage({ fault: "The compiler cannot start: " + error.message, inputs: {} });
    Atomics.store(done, 0, 1);
    Atomics.notify(done, 0);
  }));`;

/** Of what the app preloads, only Yarn's Plug'n'Play has any business in the thread. Without it, no package can be read. */
function optionsForThread(): string {
  const given = `${process.env.NODE_OPTIONS ?? ""} ${process.execArgv.map((word) => (/\s/.test(word) ? `"${word}"` : word)).join(" ")}`;
  return given.match(/(--[\w-]+|-r)[ =]("[^"]*\.pnp\.[^"]*"|\S*\.pnp\.\S*)/g)?.join(" ") ?? "";
}

/** The cache is kept in the project. In the temporary folder, other users could plant code in it. */
export function cacheFolderFor(app: string): string | undefined {
  const [packages, cache] = process.versions.pnp
    ? [".pnp.cjs", ".yarn/respack"]
    : ["node_modules", "node_modules/.cache/respack"];
  const project = [...foldersAbove(app)].find((folder) => existsSync(join(folder, packages)));
  return project && join(project, cache);
}

/** Changes with the code that compiles, and with the package.json that pins TypeScript's version. */
function ownVersion(): string {
  const here = new URL(".", import.meta.url);
  const files = [
    ...readdirSync(here).filter((name) => name.endsWith(".js")),
    "../preamble.js",
    "../../../../package.json",
  ];
  return digest(files.map((name) => digestOfFile(readIfThere(new URL(name, here)))).join());
}

export class Compiler {
  private thread: { worker: Worker; port: MessagePort; done: Int32Array; idle: NodeJS.Timeout } | undefined = undefined;
  private version: string | undefined = undefined;
  private readonly digests: Map<string, string> = new Map();

  constructor(private readonly cacheFolder: string | undefined) {}

  /** It blocks, since `require()` cannot wait. */
  run<Value>(job: Job): Answer<Value> {
    if (this.cacheFolder === undefined) return this.ask(job);
    this.version ??= ownVersion();
    // A new version of a file takes the place of the old one, so the cache does not grow with each edit.
    const file = join(this.cacheFolder, `${digest(job.kind === "module" ? job.format + job.path : job.path)}.json`);
    const stamp = digest(this.version + JSON.stringify(job));
    const cached = this.read<Value>(file, stamp);
    if (cached !== undefined) return cached;
    const answer = this.ask<Value>(job);
    if ("value" in answer) write(file, JSON.stringify({ stamp, answer }));
    return answer;
  }

  private read<Value>(file: string, stamp: string): Answer<Value> | undefined {
    try {
      const entry: { stamp: string; answer: Answer<Value> } = JSON.parse(readFileSync(file, "utf8"));
      const fresh = Object.entries(entry.answer.inputs).every(([path, was]) => this.digestOf(path) === was);
      return entry.stamp === stamp && fresh ? entry.answer : undefined;
    } catch {
      // It was never compiled, or the entry is damaged.
      return undefined;
    }
  }

  private digestOf(path: string): string {
    const found = this.digests.get(path) ?? digestOfFile(readIfThere(path));
    this.digests.set(path, found);
    return found;
  }

  private ask<Value>(job: Job): Answer<Value> {
    this.thread ??= this.start();
    const { port, done, idle } = this.thread;
    Atomics.store(done, 0, 0);
    port.postMessage(job);
    Atomics.wait(done, 0, 0, PATIENCE_MS);
    idle.refresh();
    const answer: Answer<Value> | undefined = receiveMessageOnPort(port)?.message;
    if (answer !== undefined) return answer;
    void this.stop();
    return { fault: `Compiling ${job.path} did not finish.`, inputs: {} };
  }

  private start(): NonNullable<Compiler["thread"]> {
    const { port1: port, port2 } = new MessageChannel();
    const done = new Int32Array(new SharedArrayBuffer(4));
    const worker = new Worker(BOOTSTRAP, {
      eval: true,
      workerData: { port: port2, done, url: new URL("./thread.js", import.meta.url).href },
      transferList: [port2],
      execArgv: [],
      env: { NODE_OPTIONS: `${optionsForThread()} --no-warnings` },
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    });
    worker.unref();
    return { worker, port, done, idle: setTimeout(() => void this.stop(), IDLE_MS).unref() };
  }

  async stop(): Promise<void> {
    const { thread } = this;
    this.thread = undefined;
    clearTimeout(thread?.idle);
    await thread?.worker.terminate();
  }
}

function write(file: string, content: string): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    // Other workers are reading and writing the same entries.
    const draft = `${file}.${process.pid}.${threadId}`;
    writeFileSync(draft, content);
    renameSync(draft, file);
  } catch {
    // Where the cache cannot be written, each worker compiles for itself.
  }
}
