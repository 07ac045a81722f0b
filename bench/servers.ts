// The servers that can be measured, and how each is started and spoken to.

import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { freePort } from "./free-port.js";
import { connectCall, httpExchange, orpcCall, restCall, trpcCall } from "./http-wires.js";
import type { Payload } from "./payloads.js";
import { Child } from "./processes.js";
import { ROOT } from "./release.js";
import { type Exchange, echoExchange, respExchange } from "./wires.js";

export const PEERS = [
  "respack",
  "fastify",
  "uws",
  "http",
  "express",
  "trpc",
  "orpc",
  "connect",
  "grpc",
  "bare",
  "redis",
] as const;
export type Peer = (typeof PEERS)[number];

export interface Setup {
  workers?: number;
  /** Lets a one-worker server use every core. */
  unpinned?: boolean;
  /** The heap limit, in MiB. The young generation is then kept small, so that its growth by steps is not counted as a cost. */
  heap?: number;
  password?: string;
  tls?: { cert: string; key: string };
  /** For `respack serve`, or redis-server. */
  flags?: string[];
  /** The app to serve in place of the demo, and its environment. */
  app?: string;
  env?: NodeJS.ProcessEnv;
  /** The folder of another release of respack, which then serves its own copy of the app. */
  root?: string;
  /** What stands before a route in an HTTP path. */
  prefix?: string;
}

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

const CLI = here("../../dist/cli/main.js");

/**
 * V8's memory reducer collects a process that seems idle, at the latest 100 s after its last full collection. A server seems idle
 * while the others have their turns. The collection throws away its optimised code, and its next round costs three times as much.
 */
export const NODE: string[] = [process.execPath, "--no-memory-reducer"];

export const exampleApp = (name: string): string => here(`../../examples/${name}/app.ts`);
export const SERVICE_APP: string = here("../peers/respack.ts");
export const HOP_APP: string = here("../peers/respack-hop.ts");
export const KEYS_APP: string = here("../peers/respack-keys.ts");
export const CONTEXT_APP: string = here("../peers/respack-context.ts");
export const BUSY_APP: string = here("../peers/respack-busy.ts");

/** Why a peer cannot run on this machine, if so. */
export function obstacle(peer: Peer): string | undefined {
  if (peer === "redis" && spawnSync("redis-server", ["--version"]).status !== 0) return "redis-server is not installed";
  // Without its binary the package falls back to node:http, which would pass for uWebSockets.js.
  const binary = `../node_modules/@trufflesuite/uws-js-unofficial/binaries/uws_${process.platform}_${process.arch}_${process.versions.modules}.node`;
  return peer === "uws" && !existsSync(here(binary))
    ? `its package has no binary for Node ${process.versions.node}`
    : undefined;
}

export function carries(peer: Peer, { route }: Payload): boolean {
  return route === "bytes"
    ? peer !== "trpc" && peer !== "orpc"
    : route !== "any" || (peer !== "grpc" && peer !== "connect");
}

export class Target implements AsyncDisposable {
  /** The server's processes. With one respack worker, that is the last. */
  readonly pids: number[];

  private constructor(
    readonly peer: Peer,
    readonly setup: Setup,
    private readonly child: Child,
    readonly port: number,
    private readonly ports: Record<string, number>,
    readonly startMs: number,
  ) {
    this.pids = child.pids();
  }

  static async start(peer: Peer, setup: Setup = {}): Promise<Target> {
    const { workers = 1, password, tls, flags = [] } = setup;
    const redisPort = peer === "redis" ? await freePort() : 0;
    const inRelease = (path: string): string => join(setup.root ?? ROOT, relative(ROOT, path));
    const own = [
      "--port",
      "0",
      "--metrics-port",
      "0",
      "--workers",
      String(workers),
      ...(tls ? ["--tls-cert", tls.cert, "--tls-key", tls.key] : []),
      ...flags,
    ];
    const command =
      peer === "redis"
        ? [
            "redis-server",
            "--bind",
            "127.0.0.1",
            "--port",
            String(redisPort),
            "--save",
            "",
            "--appendonly",
            "no",
            ...flags,
          ]
        : peer === "respack"
          ? [...NODE, inRelease(CLI), "serve", inRelease(setup.app ?? exampleApp("demo")), ...own]
          : [...NODE, here(`./peers/${peer}.js`)];
    const began = performance.now();
    const env = {
      ...setup.env,
      BENCH_WORKERS: String(workers),
      BENCH_CERT: tls?.cert,
      BENCH_KEY: tls?.key,
      DEMO_PASSWORD: password,
      NODE_OPTIONS: setup.heap ? `--max-old-space-size=${setup.heap} --max-semi-space-size=1` : undefined,
    };
    const child = new Child(command, env, workers === 1 && !setup.unpinned ? "server" : "anywhere");
    let ports = {};
    const port = await child.until((line): number | undefined => {
      if (peer === "redis") return /ready to accept/i.test(line) ? redisPort : undefined;
      const said = JSON.parse(line);
      ports = said.ports ?? ports;
      return said.port;
    });
    return new Target(peer, setup, child, port, ports, performance.now() - began);
  }

  /** A gateway in front of this server, on the same core. Both are counted in its CPU. */
  async behindGateway(): Promise<Target> {
    const child = new Child([...NODE, CLI, "gateway", "--upstream", this.url, "--port", "0"], {}, "server");
    const port = await child.until((line): number | undefined => JSON.parse(line).port);
    const gateway = new Target("http", { prefix: "/rpc" }, child, port, {}, 0);
    gateway.pids.push(...this.pids);
    return gateway;
  }

  get url(): string {
    return `redis://127.0.0.1:${this.port}`;
  }

  portFor(payload: Payload): number {
    return this.ports[payload.name] ?? this.port;
  }

  exchange(payload: Payload): Exchange {
    const { peer, setup } = this;
    if (peer === "redis") return echoExchange(payload);
    if (peer === "respack" || peer === "bare") return respExchange(payload, setup.password);
    const callOf =
      peer === "trpc" ? trpcCall : peer === "orpc" ? orpcCall : peer === "connect" ? connectCall : restCall;
    return httpExchange(callOf(payload), payload.result, setup);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.child.stop();
  }
}

/** Several servers that are stopped together. */
export function startAll(peers: readonly Peer[], setup: Setup = {}): Promise<Target[] & AsyncDisposable> {
  return startEach(peers.map((peer) => [peer, setup]));
}

export async function startEach(servers: (readonly [Peer, Setup])[]): Promise<Target[] & AsyncDisposable> {
  const targets: Target[] = [];
  for (const [peer, setup] of servers) targets.push(await Target.start(peer, setup));
  const stop = async (): Promise<void> =>
    void (await Promise.all(targets.map((target) => target[Symbol.asyncDispose]())));
  return Object.assign(targets, { [Symbol.asyncDispose]: stop });
}
