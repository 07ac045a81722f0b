// How long a caller waits, through each framework's own client: for an echo, and for the calls of a service.

import autocannon from "autocannon";
import { Callers } from "../callers.js";
import { ioredisCaller, type OpenCaller, OWN_CLIENTS } from "../clients.js";
import { restCall } from "../http-wires.js";
import { GET, isService, LIST, ORDER, type Payload, SAVE } from "../payloads.js";
import {
  costEntrant,
  costOf,
  type Entrant,
  LOAD_BUSY,
  plural,
  RATE,
  type Readings,
  type Run,
  type Suite,
} from "../run.js";
import { carries, type Peer, SERVICE_APP, startAll, type Target } from "../servers.js";
import { quantile } from "../statistics.js";

export const P50 = "p50 µs";
export const P99 = "p99 µs";
export const IOREDIS = "respack (ioredis)";

const PERCENTILES = { [P50]: 0.5, "p90 µs": 0.9, [P99]: 0.99 };
const SHOWN = [...Object.keys(PERCENTILES), RATE];
/** Every usual peer can keep this up on one core, so that the figure is a latency and not the length of a queue. */
const ARRIVALS_PER_SECOND = 1000;
const USUAL_PEERS: Peer[] = ["respack", "fastify", "express", "uws", "grpc"];
const OTHER_PEERS: Peer[] = ["http", "trpc", "orpc", "connect"];

const percentilesOf = (ms: number[]): Readings =>
  Object.fromEntries(Object.entries(PERCENTILES).map(([name, share]) => [name, quantile(ms, share) * 1000]));

interface Client {
  subject: string;
  target: Target;
  callers: Callers;
}

/** Opens one client for each server, and warms both ends up. The clients live through every round, as a program's do. */
async function warmClients(run: Run, targets: Target[], payload: Payload, withIoredis: boolean): Promise<Client[]> {
  const clients: Client[] = [];
  const add = async (subject: string, open: OpenCaller, target: Target): Promise<number> =>
    clients.push({ subject, target, callers: await Callers.open(open, target, payload, 1) });
  for (const target of targets) {
    const { peer } = target;
    if (carries(peer, payload)) await add(peer, OWN_CLIENTS[peer] as OpenCaller, target);
    else run.notes.add(`${peer} was left out of ${payload.name}: its wire has no form for that payload.`);
    if (peer === "respack" && withIoredis) await add(IOREDIS, ioredisCaller(false), target);
  }
  run.progress(`warming up for ${payload.name}`);
  const warming = clients.map((client) => timed(client, (callers, seconds) => callers.run(seconds, true, 100)));
  for (const { measure } of warming) await measure(run.options.duration * 8);
  await run.settle(warming);
  return clients;
}

function timed(
  { subject, target, callers }: Client,
  load: (callers: Callers, seconds: number) => Promise<number>,
): Entrant {
  return {
    subject,
    async measure(seconds) {
      // Reopening connections that a server has closed is not counted, nor is filling the caches that the others have emptied.
      await load(callers, seconds / 10);
      return { ...(await costOf(target, () => load(callers, seconds))), ...percentilesOf(callers.times ?? []) };
    },
  };
}

const closedLoop = (clients: Client[], count: number): Entrant[] =>
  clients.map((client) => timed(client, (callers, seconds) => callers.run(seconds, true, count)));

function openLoop(client: Client): Entrant {
  const { subject, measure } = timed(client, (callers, seconds) => callers.runAtRate(seconds, ARRIVALS_PER_SECOND));
  // The load spins while it waits for the next call to be due, so its CPU says nothing.
  return { subject, measure: async (seconds) => ({ ...(await measure(seconds)), [LOAD_BUSY]: 0 }) };
}

/** The echoes that were asked for, each with the start of its scenarios' names. */
function echoesOf({ options: { payloads = [ORDER] } }: Run): [Payload, string][] {
  return payloads.filter((each) => !isService(each)).map((each) => [each, each === ORDER ? "" : `${each.name}, `]);
}

export const latency: Suite = {
  name: "latency",
  title: "Echo latency",
  method:
    "An echo of an order of eight lines, about 1 KB of JSON, unless a scenario names another payload, with input and output validated. Each server has one worker, and " +
    "one warm client that encodes and decodes every call: undici for HTTP, and otherwise the framework's own. A caller makes its next call " +
    "when the last has been answered. At the fixed rate, a call is timed from when it was due.",
  shown: SHOWN,
  byScenario: true,
  async run(run) {
    await using targets = await startAll(run.peers(USUAL_PEERS, OTHER_PEERS));
    for (const [payload, prefix] of echoesOf(run)) {
      const clients = await warmClients(run, targets, payload, true);
      for (const count of run.options.connections ?? [1, 100])
        await run.compare(prefix + plural(count, "caller"), closedLoop(clients, count), { scale: 4 });
      const paced = clients.map(openLoop);
      await run.compare(`${prefix}${plural(ARRIVALS_PER_SECOND, "call")} a second`, paced, { scale: 8, warmUp: 0.5 });
      for (const { callers } of clients) callers[Symbol.dispose]();
    }
  },
};

const SERVICE_CALLERS = 16;

export const calls: Suite = {
  name: "calls",
  title: "A service's calls",
  method:
    "Async handlers behind three middleware. A user has ten fields; get returns one, list returns 50, and save takes 50. " +
    "The clients are those of the echo, and a caller gets real dates from each of them.",
  shown: SHOWN,
  byScenario: true,
  async run(run) {
    await using targets = await startAll(run.peers(USUAL_PEERS, OTHER_PEERS), { app: SERVICE_APP });
    for (const payload of (run.options.payloads ?? [GET, LIST, SAVE]).filter(isService)) {
      const clients = await warmClients(run, targets, payload, false);
      for (const count of run.options.connections ?? [SERVICE_CALLERS])
        await run.compare(`${payload.name}, ${plural(count, "caller")}`, closedLoop(clients, count), { scale: 2.5 });
      for (const { callers } of clients) callers[Symbol.dispose]();
    }
  },
};

// autocannon's own histogram rounds to milliseconds, so the times are taken from its events.
function cannon(target: Target, payload: Payload, connections: number): Entrant {
  const { path, body } = restCall(payload);
  const options = {
    url: `http://127.0.0.1:${target.port}${path}`,
    method: "POST" as const,
    headers: { "content-type": body?.type },
    body: body?.bytes,
    connections,
    sampleInt: 20,
    // It compares bodies as text, which bytes are not.
    expectBody: payload.route === "bytes" ? undefined : JSON.stringify(payload.result),
  };
  const measure = (seconds: number): Promise<Readings> =>
    new Promise((resolve, reject) => {
      const times: number[] = [];
      const connected = new Set<unknown>();
      const span = { from: 0, to: 0 };
      const instance = autocannon({ ...options, duration: seconds }, (error, result) => {
        const wrong = error ?? result.errors + result.non2xx + result.mismatches;
        if (wrong) reject(new Error(`${target.peer} gave wrong replies to autocannon: ${wrong}`));
        else if (times.length === 0) resolve(measure(seconds * 2));
        else resolve({ ...percentilesOf(times), [RATE]: (times.length * 1000) / (span.to - span.from) });
      });
      // autocannon connects anew in each round. Counting starts once every connection has had a reply.
      instance.on("response", (client, _status, _bytes, ms) => {
        span.to = performance.now();
        if (connected.size === connections) times.push(ms);
        else span.from = span.to;
        connected.add(client);
      });
    });
  return { subject: target.peer, measure };
}

export const crossCheck: Suite = {
  name: "autocannon",
  title: "The HTTP echoes, checked with autocannon",
  method:
    "The same echo, with a connection for each caller. autocannon sends prepared bytes and decodes nothing, so it does less work than a " +
    "program's client does. The gap to the figures above is what undici and the caller's JSON cost.",
  shown: SHOWN,
  byScenario: true,
  async run(run) {
    await using targets = await startAll(run.peers(["fastify", "express", "uws"], ["http"]));
    for (const [payload, prefix] of targets.length === 0 ? [] : echoesOf(run)) {
      const warming = targets.map((target) => costEntrant(target, payload, 50, 1));
      await run.settle(warming);
      for (const entrant of warming) entrant.close?.();
      for (const count of run.options.connections ?? [1, 100]) {
        const entrants = targets.map((target) => cannon(target, payload, count));
        await run.compare(prefix + plural(count, "caller"), entrants, { scale: 4 });
      }
    }
  },
};
