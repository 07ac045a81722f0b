// A real service: what its calls cost the server, and what they cost both ends.

import { setTimeout as delay } from "node:timers/promises";
import { connect } from "respack/client";
import { Callers } from "../callers.js";
import { type OpenCaller, OWN_CLIENTS, ownCaller } from "../clients.js";
import { ADD, GET, isService, LIST, type Payload, SAVE, SAVE_SORTED } from "../payloads.js";
import { cpuSeconds } from "../processes.js";
import {
  CLIENT_CPU,
  CPU,
  costEntrant,
  costOf,
  depthName,
  type Entrant,
  plural,
  type Readings,
  type Suite,
  WHOLE_CPU,
} from "../run.js";
import { CONTEXT_APP, HOP_APP, SERVICE_APP, startAll, startEach, Target } from "../servers.js";
import { USERS, withDates } from "../users.js";

const WORK =
  "Async handlers behind three middleware. A user has ten fields; get returns one, list returns 50, and save takes 50.";

export const service: Suite = {
  name: "service",
  title: "A service",
  method: `${WORK} One worker and 50 connections. CPU is user and system time of all the server's processes.`,
  shown: [CPU],
  ratiosIn: CPU,
  async run(run) {
    const peers = run.peers(
      ["respack", "fastify", "uws", "trpc", "orpc", "connect", "grpc", "bare"],
      ["http", "express"],
    );
    await using targets = await startAll(peers, { app: SERVICE_APP });
    const { payloads = [GET, LIST, SAVE], pipelining, connections: [connections] = [50] } = run.options;
    for (const payload of payloads.filter(isService)) {
      for (const depth of pipelining ?? (payload === GET ? [1, 16] : [1])) {
        const entrants = targets.map((target) => costEntrant(target, payload, connections, depth));
        await run.compare(`${payload.name}, ${depthName(depth)}`, entrants, { warmUp: "settle", steadyIn: CPU });
      }
    }
  },
};

const IN_FLIGHT = 16;

/** The client lives on from round to round, as a program's does. */
async function throughClient(subject: string, open: OpenCaller, target: Target, payload: Payload): Promise<Entrant> {
  const callers = await Callers.open(open, target, payload, 1, IN_FLIGHT);
  return {
    subject,
    measure: (seconds) => costOf(target, () => callers.run(seconds)),
    close: () => callers[Symbol.dispose](),
  };
}

export const whole: Suite = {
  name: "whole",
  title: "Whole calls",
  method: `The same service through each framework's own client, with ${IN_FLIGHT} calls in flight. Fastify is called with undici, and tRPC with its batch link.`,
  shown: [WHOLE_CPU],
  ratiosIn: WHOLE_CPU,
  async run(run) {
    await using targets = await startAll(run.peers(["respack", "fastify", "trpc", "orpc", "connect", "grpc"]), {
      app: SERVICE_APP,
    });
    for (const payload of (run.options.payloads ?? [GET, LIST, SAVE]).filter(isService)) {
      const entrants = await Promise.all(
        targets.map((target) => throughClient(target.peer, OWN_CLIENTS[target.peer] as OpenCaller, target, payload)),
      );
      await run.compare(payload.name, entrants, { warmUp: "settle", steadyIn: WHOLE_CPU });
    }
  },
};

async function parseUsers(seconds: number): Promise<Readings> {
  const text = Buffer.from(JSON.stringify(USERS)).toString();
  const before = process.cpuUsage();
  let users = 0;
  for (const end = performance.now() + seconds * 1000; performance.now() < end; )
    users += withDates(JSON.parse(text)).length;
  const { user, system } = process.cpuUsage(before);
  return { [CPU]: ((user + system) * USERS.length) / users };
}

export const codec: Suite = {
  name: "codec",
  title: "The codec",
  method:
    "The server's CPU for save, with each user's keys in the schema's order and by the alphabet. " +
    "Our client's CPU for a whole call of list, its socket included, against only JSON.parse and new Date on the same rows.",
  shown: [CPU],
  async run(run) {
    await using target = await Target.start("respack", { app: SERVICE_APP });
    const orders = [
      costEntrant(target, SAVE, 50, 1, "keys in order"),
      costEntrant(target, SAVE_SORTED, 50, 1, "keys by the alphabet"),
    ];
    await run.compare("save", orders, { warmUp: "settle", steadyIn: CPU });
    const client = await throughClient("respack (own client)", ownCaller, target, LIST);
    const receiving: Entrant[] = [
      { subject: "JSON.parse and new Date", measure: parseUsers },
      { ...client, measure: async (seconds) => ({ [CPU]: (await client.measure(seconds))[CLIENT_CPU] }) },
    ];
    await run.compare("receiving list", receiving, { warmUp: "settle", steadyIn: CPU });
  },
};

export const context: Suite = {
  name: "context",
  title: "Reading ctx.signal",
  method: "An async add without middleware, on 50 connections with 16 calls pipelined on each.",
  shown: [CPU],
  ratiosIn: CPU,
  async run(run) {
    const handlers = ["plain", "signal"];
    await using targets = await startEach(
      handlers.map((name) => ["respack", { app: CONTEXT_APP, env: { BENCH_HANDLER: name } }]),
    );
    const entrants = targets.map((target, i) => costEntrant(target, ADD, 50, 16, handlers[i]));
    await run.compare(depthName(16), entrants, { warmUp: "settle", steadyIn: CPU });
  },
};

export const hop: Suite = {
  name: "hop",
  title: "A second hop",
  method:
    "get, through a service that has no middleware and only passes it on. Both services share one core, and their CPU is added up. " +
    "With parent, the deadline and the cancellation are passed on.",
  shown: [CPU],
  ratiosIn: CPU,
  async run(run) {
    await using inner = await Target.start("respack", { app: SERVICE_APP });
    await using plain = await Target.start("respack", { app: HOP_APP, env: { BENCH_NEXT: inner.url } });
    await using linked = await Target.start("respack", {
      app: HOP_APP,
      env: { BENCH_NEXT: inner.url, BENCH_PARENT: "1" },
    });
    for (const middle of [plain, linked]) middle.pids.push(...inner.pids);
    for (const connections of run.options.connections ?? [1, 50]) {
      const entrants = [
        costEntrant(plain, GET, connections, 1, "plain"),
        costEntrant(linked, GET, connections, 1, "with parent"),
      ];
      await run.compare(plural(connections, "caller"), entrants, { warmUp: "settle", steadyIn: CPU });
    }
  },
};

const IDLE_COMMANDS = 300;
const IDLE_SHARE = "% of a core";

export const idle: Suite = {
  name: "idle",
  title: "An idle server",
  method: `The primary and one worker, with ${IDLE_COMMANDS} commands that have each been called once. Nothing scrapes it.`,
  shown: [IDLE_SHARE],
  async run(run) {
    await using target = await Target.start("respack", {
      app: SERVICE_APP,
      env: { BENCH_SPARE_COMMANDS: String(IDLE_COMMANDS) },
    });
    await using client = await connect(target.url);
    for (let i = 0; i < IDLE_COMMANDS; i++) await client[`spare${i}`]();
    const measure = async (seconds: number): Promise<Readings> => {
      const before = cpuSeconds(target.pids);
      await delay(seconds * 1000);
      return { [IDLE_SHARE]: ((cpuSeconds(target.pids) - before) * 100) / seconds };
    };
    // A worker reports once a second, so a round lasts a whole number of seconds.
    await run.compare("idle", [{ subject: "respack", measure }], {
      scale: Math.ceil(run.options.duration * 10) / run.options.duration,
    });
  },
};
