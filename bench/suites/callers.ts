// What callers see: latency, calls per second through a real client, streams, and the effect of offloaded work.

import autocannon from "autocannon";
import { connect } from "respack/client";
import { Callers } from "../callers.js";
import { grpcCaller, grpcClient, ioredisCaller, type OpenCaller, ownCaller } from "../clients.js";
import { restCall } from "../http-wires.js";
import { LoadConnections } from "../load.js";
import { ADD, EMOJI, isService, type Payload } from "../payloads.js";
import { costEntrant, type Entrant, plural, RATE, type Readings, type Suite } from "../run.js";
import { startAll, Target } from "../servers.js";
import { quantile } from "../statistics.js";

const PERCENTILES = { "p50 µs": 0.5, "p90 µs": 0.9, "p99 µs": 0.99, "p99.9 µs": 0.999 };
const ARRIVALS_PER_SECOND = 2000;

const percentilesOf = (ms: number[]): Readings =>
  Object.fromEntries(Object.entries(PERCENTILES).map(([name, share]) => [name, quantile(ms, share) * 1000]));

// autocannon's own histogram rounds to milliseconds, so the times are taken from its events.
function cannon(target: Target, payload: Payload, connections: number): Entrant {
  const { type, bytes: body } = restCall(payload).body ?? {};
  const expected = JSON.stringify(payload.result);
  const options = {
    url: `http://127.0.0.1:${target.port}/${payload.route}`,
    method: "POST" as const,
    headers: { "content-type": type },
    body,
    connections,
  };
  const measure = (seconds: number): Promise<Readings> =>
    new Promise((resolve, reject) => {
      const times: number[] = [];
      const instance = autocannon(
        { ...options, duration: seconds, sampleInt: 50, expectBody: expected },
        (error, result) => {
          const wrong = error ?? result.errors + result.non2xx + result.mismatches;
          if (wrong) reject(new Error(`${target.peer} gave wrong replies to autocannon: ${wrong}`));
          // Each connection's first call includes connecting, which the other clients have done beforehand.
          else resolve(percentilesOf(times.slice(connections)));
        },
      );
      instance.on("response", (_client, _status, _bytes, ms) => times.push(ms));
    });
  return { subject: `${target.peer} (autocannon)`, measure };
}

function timed(subject: string, open: OpenCaller, target: Target, payload: Payload, connections: number): Entrant {
  return {
    subject,
    async measure(seconds) {
      using callers = await Callers.open(open, target, payload, connections);
      await callers.run(seconds, true);
      return percentilesOf(callers.times ?? []);
    },
  };
}

export const latency: Suite = {
  name: "latency",
  title: "Latency as callers see it",
  method:
    "An echo of 1,234 emoji, one call at a time on each connection. Our client and ioredis encode and decode each call; autocannon sends " +
    "prepared bytes. At the fixed rate, the one load generator times each call from when it was due.",
  shown: Object.keys(PERCENTILES),
  async run(run) {
    await using targets = await startAll(run.peers(["respack", "fastify", "uws"]));
    const payload = run.options.payloads?.find((each) => each.route !== "bytes" && !isService(each)) ?? EMOJI;
    const warming = targets.map((target) => costEntrant(target, payload, 50, 1));
    await run.settle(warming);
    for (const entrant of warming) entrant.close?.();
    for (const connections of run.options.connections ?? [1, 100]) {
      const entrants = targets.flatMap((target) =>
        target.peer !== "respack"
          ? cannon(target, payload, connections)
          : [
              timed("respack (own client)", ownCaller, target, payload, connections),
              timed("respack (ioredis)", ioredisCaller(false), target, payload, connections),
            ],
      );
      await run.compare(plural(connections, "connection"), entrants, { scale: 2, warmUp: 3 });
    }
    const paced = targets.map((target) => ({
      subject: target.peer,
      async measure(seconds: number) {
        using load = await LoadConnections.open(target, payload, 100);
        await load.run(0.01);
        return percentilesOf(await load.runAtRate(seconds, ARRIVALS_PER_SECOND));
      },
    }));
    await run.compare(`${plural(ARRIVALS_PER_SECOND, "call")} a second`, paced, { scale: 7, warmUp: 0.25 });
  },
};

function throughput(subject: string, open: OpenCaller, target: Target): Entrant {
  return {
    subject,
    async measure(seconds) {
      using callers = await Callers.open(open, target, ADD, 1, 64);
      const began = performance.now();
      return { [RATE]: ((await callers.run(seconds)) * 1000) / (performance.now() - began) };
    },
  };
}

function streamed(subject: string, perSecond: number, read: (count: number) => Promise<number>): Entrant {
  return {
    subject,
    async measure(seconds) {
      const count = Math.ceil(perSecond * seconds);
      const began = performance.now();
      if ((await read(count)) !== count) throw new Error(`${subject} streamed the wrong items.`);
      return { "items/s": (count * 1000) / (performance.now() - began) };
    },
  };
}

/** How many items came in order. */
async function inOrder<T>(items: AsyncIterable<T>, numberOf: (item: T) => number): Promise<number> {
  let next = 0;
  for await (const item of items) if (numberOf(item) === next) next++;
  return next;
}

export const clients: Suite = {
  name: "clients",
  title: "Clients and streams",
  method: "One client process, one connection and one worker. Items of a stream are validated integers.",
  shown: [RATE, "items/s"],
  async run(run) {
    await using own = await Target.start("respack");
    await using others = await startAll(run.peers(["grpc"]));
    const entrants = [
      throughput("respack (own client)", ownCaller, own),
      throughput("respack (ioredis)", ioredisCaller(false), own),
      throughput("respack (ioredis, auto-pipelining)", ioredisCaller(true), own),
      ...others.map((target) => throughput("grpc", grpcCaller, target)),
    ];
    await run.compare("add, 64 in flight", entrants, { scale: 2, warmUp: 8, steadyIn: RATE });
    await using client = await connect(own.url);
    const grpc = others.map(grpcClient);
    await run.compare("range", [
      streamed("respack (own client)", 500_000, (count) => inOrder(client.range(count), Number)),
      ...grpc.map((each) =>
        streamed("grpc", 30_000, (value) => inOrder<{ value: number }>(each.range({ value }), (item) => item.value)),
      ),
    ]);
    for (const each of grpc) each.close();
  },
};

const PRIMES_LIMIT = 2_000_000;
const PRIMES_FOUND = 148_933;

export const offload: Suite = {
  name: "offload",
  title: "Offload",
  method: `add, one at a time, while primes(${PRIMES_LIMIT}) runs without a break on the same worker. Server and load share all cores.`,
  shown: ["add p99 ms", "primes ms"],
  async run(run) {
    await using target = await Target.start("respack", { unpinned: true });
    await using client = await connect(target.url);
    using adders = await Callers.open(ownCaller, target, ADD, 1);
    const measure = async (seconds: number): Promise<Readings> => {
      const durations: number[] = [];
      let going = true;
      const work = async (): Promise<void> => {
        while (going) {
          const began = performance.now();
          if ((await client.primes(PRIMES_LIMIT)) !== PRIMES_FOUND) throw new Error("primes gave a wrong result.");
          durations.push(performance.now() - began);
        }
      };
      await Promise.all([work(), adders.run(seconds, true).finally(() => (going = false))]);
      return { "add p99 ms": quantile(adders.times ?? [], 0.99), "primes ms": quantile(durations, 0.5) };
    };
    await run.compare("add beside primes", [{ subject: "respack", measure }], { scale: 4 });
  },
};
