// The demo app, which `npm run serve` serves. The guide, the tests and the benchmark call it.

import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, passwordMatches } from "respack";
import { z } from "zod";
import { order } from "./order.js";

const int = z.int();
const bytes = z.instanceof(Uint8Array);

const add = command()
  .describe("Adds two integers.")
  .idempotent()
  .arg("a", int)
  .arg("b", int)
  .returns(int)
  .run(({ a, b }) => a + b);

const echoing = command().describe("Returns its argument.").idempotent();

const echo = {
  text: echoing
    .arg("text", z.string())
    .returns(z.string())
    .run(({ text }) => text),
  bytes: echoing
    .arg("data", bytes)
    .returns(bytes)
    .run(({ data }) => data),
  any: echoing
    .arg("value", z.unknown())
    .returns(z.unknown())
    .run(({ value }) => value),
  order: echoing
    .arg("order", order)
    .returns(order)
    .run(({ order }) => order),
};

const count = command<{ state: { count: number } }>()
  .describe("Adds to a counter that is private to the connection, and returns it.")
  .arg("by", int.default(1))
  .returns(int)
  .run(({ by }, { state }) => {
    state.count += by;
    return state.count;
  });

const whoami = command<{ user: { name: string } }>()
  .describe("Names the caller, who must have logged in.")
  .requireAuth()
  .idempotent()
  .returns(z.string())
  .run((_, ctx) => ctx.user.name);

const pid = command()
  .describe("Gives the process id of the worker that serves this connection.")
  .idempotent()
  .returns(int)
  .run(() => process.pid);

const sleep = command()
  .describe("Waits, and returns how long. It stops when cancelled.")
  .arg(
    "ms",
    z
      .int()
      .min(0)
      .max(2 ** 31 - 1),
  )
  .returns(int)
  .run(({ ms }, { signal }) => delay(ms, ms, { signal }));

const fail = command()
  .describe("Throws a plain Error.")
  .arg("message", z.string())
  .run(({ message }) => {
    throw new Error(message);
  });

const primes = command()
  .describe("Counts the primes below a limit by trial division, in a thread.")
  .idempotent()
  .offload()
  .arg("limit", int)
  .returns(int)
  .run(({ limit }) => {
    let found = 0;
    for (let n = 2; n < limit; n++) {
      let divisor = 2;
      while (divisor * divisor <= n && n % divisor !== 0) divisor++;
      if (divisor * divisor > n) found++;
    }
    return found;
  });

const range = command()
  .describe("Streams the integers from 0 to n - 1.")
  .idempotent()
  .arg("n", int)
  .yields(int)
  .run(async function* ({ n }) {
    for (let i = 0; i < n; i++) yield i;
  });

export default defineApp({
  commands: { add, echo, count, whoami, pid, sleep, fail, primes, range },
  state: () => ({ count: 0 }),
  restoreState: (previous) => previous,
  authenticate: ({ password }) => passwordMatches(password, process.env.DEMO_PASSWORD) && { name: "demo" },
});
