// What a call costs the server.

import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ADD, EMOJI, isService, ORDER, SIZED } from "../payloads.js";
import { CPU, costEntrant, depthName, plural, RATE, type Suite } from "../run.js";
import { carries, PEERS, type Setup, startAll, Target } from "../servers.js";

export const cost: Suite = {
  name: "cost",
  title: "Echoes",
  method:
    "One worker and 50 connections, with input and output validated. CPU is user and system time of all the server's processes. " +
    "gRPC is driven by its own client, with as many calls in flight. bare and redis (ECHO) are limits: they decode and validate nothing.",
  shown: [CPU],
  ratiosIn: CPU,
  async run(run) {
    const { payloads = [ADD, EMOJI, ORDER], connections = [50], pipelining = [1, 16], workers = [1] } = run.options;
    for (const count of workers) {
      const alone = ["uws", "grpc", "bare", "redis"];
      await using targets = await startAll(
        run.peers(["respack", "fastify", "uws", "bare"], PEERS).filter((peer) => count === 1 || !alone.includes(peer)),
        { workers: count },
      );
      for (const payload of payloads.filter((each) => !isService(each))) {
        for (const connectionCount of connections) {
          for (const depth of pipelining) {
            const extras = [
              connectionCount === 50 ? [] : plural(connectionCount, "connection"),
              count === 1 ? [] : plural(count, "worker"),
            ].flat();
            const entrants = targets
              .filter(({ peer }) => carries(peer, payload))
              .map((target) => costEntrant(target, payload, connectionCount, depth));
            await run.compare([payload.name, depthName(depth), ...extras].join(", "), entrants, {
              warmUp: "settle",
              steadyIn: CPU,
            });
          }
        }
      }
    }
  },
};

export const sizes: Suite = {
  name: "sizes",
  title: "Payload sizes",
  method:
    "An echo, one at a time on 8 connections. Objects are orders with more lines; over HTTP, bytes travel raw and the rest as JSON.",
  shown: [CPU],
  ratiosIn: CPU,
  async run(run) {
    await using targets = await startAll(run.peers(["respack", "fastify", "uws", "bare"]));
    for (const payload of (run.options.payloads ?? SIZED).filter((each) => !isService(each))) {
      const entrants = targets.map((target) =>
        costEntrant(target, payload, run.options.connections?.[0] ?? 8, run.options.pipelining?.[0] ?? 1),
      );
      await run.compare(payload.name, entrants, { warmUp: "settle", steadyIn: CPU });
    }
  },
};

export const tino: Suite = {
  name: "tino",
  title: "Tino's benchmark, by workers",
  method:
    "An echo of 1,234 emoji, one at a time. Workers and load share all cores, so more workers than cores cannot add speed.",
  shown: [RATE],
  async run(run) {
    const { workers = [1, 2, 6], connections = [1, 100] } = run.options;
    for (const count of workers) {
      await using targets = await startAll(run.peers(["respack", "fastify"]), { workers: count, unpinned: true });
      for (const connectionCount of connections.toSorted((a, b) => b - a)) {
        const entrants = targets.map((target) => costEntrant(target, EMOJI, connectionCount, 1));
        await run.compare(`${plural(count, "worker")}, ${plural(connectionCount, "connection")}`, entrants, {
          scale: 2,
          warmUp: connectionCount > 1 ? 4 + 2 * count : 1,
        });
      }
    }
  },
};

function certificate(): NonNullable<Setup["tls"]> {
  const folder = mkdtempSync(join(tmpdir(), "respack-bench-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  const files = { cert: join(folder, "cert.pem"), key: join(folder, "key.pem") };
  const request =
    "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1".split(" ");
  execFileSync("openssl", [...request, "-keyout", files.key, "-out", files.cert], { stdio: "ignore" });
  return files;
}

export const secured: Suite = {
  name: "secured",
  title: "With a login, and with TLS",
  method:
    "add on 50 connections. respack logs in once for each connection; Fastify compares a bearer token in each request. It needs openssl.",
  shown: [CPU],
  async run(run) {
    for (const [name, setup] of Object.entries({ login: { password: "bench" }, TLS: { tls: certificate() } })) {
      await using targets = await startAll(run.peers(["respack", "fastify"]), setup);
      for (const depth of run.options.pipelining ?? [1, 16]) {
        await run.compare(
          `${name}, ${depthName(depth)}`,
          targets.map((target) => costEntrant(target, ADD, 50, depth)),
          { warmUp: "settle", steadyIn: CPU },
        );
      }
    }
  },
};

export const gateway: Suite = {
  name: "gateway",
  title: "The gateway",
  method:
    "POST /rpc/add from 50 connections. The gateway and the server behind it share one core, and their CPU is added up. Fastify does the sum itself.",
  shown: [CPU, RATE],
  async run(run) {
    await using peers = await startAll(run.peers(["fastify"]));
    await using server = await Target.start("respack");
    await using front = await server.behindGateway();
    const entrants = [costEntrant(front, ADD, 50, 1, "respack"), ...peers.map((peer) => costEntrant(peer, ADD, 50, 1))];
    await run.compare("add, through HTTP", entrants, { scale: 2, warmUp: "settle", steadyIn: RATE });
  },
};
