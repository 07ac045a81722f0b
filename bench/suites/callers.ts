// What callers see: calls per second through a real client, streams, and the effect of offloaded work.

import { connect } from "respack/client";
import { Callers } from "../callers.js";
import { grpcCaller, grpcClient, ioredisCaller, type OpenCaller, ownCaller } from "../clients.js";
import { ADD } from "../payloads.js";
import { type Entrant, RATE, type Readings, type Suite } from "../run.js";
import { startAll, Target } from "../servers.js";
import { quantile } from "../statistics.js";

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
