// The worker's overload policy, on a virtual clock.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Semaphore } from "#dist/server/overload/scheduler";
import { seeds } from "../support/effort.js";
import { seeded } from "../support/proxy.js";
import { arrivalTimes, poolOf, simulate } from "../support/simulated-worker.js";

const SECONDS = 4;
const SEEDS = seeds(3);

/** Calls at random times, over `connections` connections. */
function traffic(random, perSecond, call, connections = 1) {
  const hosts = Array.from({ length: connections }, () => ({}));
  return arrivalTimes(random, perSecond, 0, SECONDS * 1000).map((at) => ({
    at,
    host: hosts[Math.floor(random() * connections)],
    ...call,
  }));
}

const having = (outcome, calls) => calls.filter((call) => call.outcome === outcome);
const settled = (calls) => calls.filter(({ at }) => at > 1500);
const goodput = (calls) => having("ok", settled(calls)).length / (SECONDS - 1.5);
const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];

test("an overloaded event loop still answers most of its capacity in time, over few connections or many", () => {
  for (const seed of SEEDS)
    for (const [times, least] of [
      [2, 850],
      [10, 700],
    ])
      for (const connections of [1, 50, 1000]) {
        const { calls } = simulate(traffic(seeded(seed), times * 1000, { cpuMs: 1, timeout: 250 }, connections));
        assert.ok(goodput(calls) > least, `${goodput(calls)} a second at ${times} times, over ${connections}`);
      }
});

test("at five times its capacity a worker refuses at once, and calls without a timeout wait about --max-lag", () => {
  for (const seed of SEEDS) {
    const timed = settled(simulate(traffic(seeded(seed), 5000, { cpuMs: 1, timeout: 250 })).calls);
    assert.ok(median(having("refused", timed).map(({ tookMs }) => tookMs)) < 10);
    const untimed = settled(simulate(traffic(seeded(seed), 5000, { cpuMs: 1 }), 300).calls);
    assert.ok(Math.max(...untimed.map(({ tookMs }) => tookMs)) < 400);
  }
});

test("work that comes after an await is paced, so that it too is answered in time", () => {
  for (const seed of SEEDS) {
    const call = { timeout: 250, resumesAt: (now) => now + 5, laterCpuMs: 1 };
    const { calls } = simulate(traffic(seeded(seed), 10_000, call));
    assert.ok(goodput(calls) > 700, `${goodput(calls)} a second`);
  }
});

test("a declared limit keeps a pool busy at five times its capacity, and a modest caller loses nothing", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const call = { timeout: 250, semaphore: new Semaphore(5), resumesAt: poolOf(5, () => 10 + random() * 20) };
    const { calls } = simulate([...traffic(random, 1250, call), ...traffic(random, 20, { ...call, isModest: true })]);
    assert.ok(goodput(calls) > 0.85 * 250, `${goodput(calls)} a second`);
    assert.ok(calls.every(({ isModest, outcome }) => !isModest || outcome === "ok"));
  }
});

const HEALTHY_WAITS = {
  noisy: (random) => 20 + random() * 60,
  "suddenly slower": (_, now) => (now < 1500 ? 20 : 170),
  drifting: (_, now) => 5 + now / 25,
  "sometimes cached": (random) => (random() < 0.3 ? 0 : 120),
  "heavy-tailed": (random) => Math.min(5 / (1 - random()), 200),
};

test("with CPU to spare, handlers that only wait lose no call, and none is held back", () => {
  for (const [name, waitMs] of Object.entries(HEALTHY_WAITS))
    for (const timeout of [0, 250])
      for (const seed of SEEDS) {
        const random = seeded(seed);
        const call = { timeout, laterCpuMs: random() * 0.2, resumesAt: (now) => now + waitMs(random, now) };
        const { calls, pacedTurns } = simulate(traffic(random, 300 + random() * 1500, call, seed ** 3));
        assert.deepEqual([having("ok", calls).length, pacedTurns], [calls.length, 0], name);
        assert.ok(
          calls.every(({ at, startedAt }) => startedAt - at < 10),
          name,
        );
      }
});

test("a background job that saturates the event loop is not taken for the calls' own work", () => {
  for (const seed of SEEDS)
    for (const jobMs of [25, 45, 100]) {
      const random = seeded(seed);
      const call = { timeout: 3000, resumesAt: (now) => now + (random() < 0.02 ? 3500 : 200) };
      const burst = Array(300).fill({ ...call, host: {}, at: 3800 });
      const { calls, pacedTurns } = simulate([...traffic(random, 20, call), ...burst], 1000, jobMs);
      assert.deepEqual([pacedTurns, having("refused", calls).length], [0, 0]);
    }
});

test("calls that outlast their timeouts in the app cost no other call its place", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const call = { timeout: 250, cpuMs: 0.5, resumesAt: (now) => now + (random() < 0.2 ? 2000 : 10) };
    assert.equal(having("refused", simulate(traffic(random, 1200, call)).calls).length, 0);
  }
});

test("bursts are answered whole by a worker that is partly busy, and by a limit that they exceed", () => {
  for (const seed of SEEDS)
    for (const timeout of [0, 5000]) {
      const random = seeded(seed);
      const limited = { semaphore: new Semaphore(5), resumesAt: (now) => now + random() * 20 };
      for (const kind of [{ cpuMs: 2 }, limited]) {
        const steady = traffic(random, 150, { ...kind, timeout });
        const bursts = [500, 1700].flatMap((at) => Array(600).fill({ ...steady[0], at }));
        const { calls } = simulate([...steady, ...bursts]);
        assert.equal(having("ok", calls).length, calls.length);
      }
    }
});

test("once an overload is over, nothing more is refused", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const call = { cpuMs: 1, timeout: 250, host: {} };
    const flood = traffic(random, 5000, call).filter(({ at }) => at < 1000);
    const later = settled(simulate([...flood, ...traffic(random, 600, call)]).calls);
    assert.equal(having("ok", later).length, later.length);
  }
});
