// The client's choice among servers, on a virtual clock.

import assert from "node:assert/strict";
import { test } from "node:test";
import { failuresAfterLoss } from "#dist/client/connections/backoff";
import { Balancer } from "#dist/client/connections/balancer";
import { Health } from "#dist/client/connections/health";
import { seeds } from "../support/effort.js";
import { seeded } from "../support/proxy.js";
import { arrivalTimes } from "../support/simulated-worker.js";

const SEEDS = seeds(5);

function balancerOf(count) {
  const clock = { time: 0, now: () => clock.time };
  const balancer = new Balancer(3, clock);
  const connections = Array.from({ length: count }, (_, i) => ({ address: { i }, health: new Health(), load: 0 }));
  for (const connection of connections) balancer.add(connection);
  return { clock, balancer, connections };
}

/** Makes a call at each of `times`. A server is a function of the time that gives its latency, and whether the call fails. */
function spread(times, servers) {
  const { clock, balancer, connections } = balancerOf(servers.length);
  let open = [];
  return times.map((at) => {
    for (const { connection, at: sentAt, ms, fails } of open.filter(({ endsAt }) => endsAt <= at)) {
      connection.load--;
      connection.health.server.answered(sentAt, fails);
      if (!fails) connection.health.took(ms, sentAt + ms);
    }
    open = open.filter(({ endsAt }) => endsAt > at);
    clock.time = at;
    const connection = balancer.pick();
    const [ms, fails = false] = servers[connection.address.i](at);
    const avoided = connections.filter(({ health }) => health.isAvoided(at)).length;
    connection.load++;
    open.push({ connection, at, ms, fails, endsAt: at + ms, server: connection.address.i, avoided });
    return open.at(-1);
  });
}

const shareOf = (calls, is) => calls.filter(is).length / calls.length;
const after = (ms, calls) => calls.filter(({ at }) => at > ms);

test("a server that is ten times slower gets few calls, even from a caller with no other call in flight", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const taking = (ms) => () => [ms * (0.5 + random())];
    const calls = spread(arrivalTimes(random, 10, 0, 60_000), [taking(100), taking(10), taking(10)]);
    assert.ok(shareOf(calls, ({ server }) => server === 0) < 0.1);
  }
});

test("equal servers with noisy latency get equal shares", () => {
  for (const seed of SEEDS)
    for (const perSecond of [20, 1000]) {
      const random = seeded(seed);
      const noisy = () => [random() < 0.05 ? 60 : 2 + random() * 20];
      const calls = spread(arrivalTimes(random, perSecond, 0, 3e6 / perSecond), [noisy, noisy, noisy]);
      for (const i of [0, 1, 2]) assert.ok(Math.abs(shareOf(calls, ({ server }) => server === i) - 1 / 3) < 0.04);
    }
});

test("a server that fails at once is passed over within two seconds, and is taken back when it has recovered", () => {
  for (const seed of SEEDS)
    for (const perSecond of [30, 1000])
      for (const failing of [1, 0.7]) {
        const random = seeded(seed);
        const well = () => [5 + random() * 10];
        const broken = (at) => (at > 1000 && at < 21_000 && random() < failing ? [0.2, true] : well());
        const calls = spread(arrivalTimes(random, perSecond, 0, 35_000), [broken, well, well]);
        const during = after(3000, calls).filter(({ at }) => at < 21_000);
        const most = failing === 1 ? 0.02 : 0.1;
        assert.ok(shareOf(during, ({ fails }) => fails) < most, `${perSecond} a second, ${failing} failing`);
        assert.ok(shareOf(after(32_000, calls), ({ server }) => server === 0) > 0.2);
      }
});

test("servers that fail alike, rarely, often or all at once, are never passed over", () => {
  for (const seed of SEEDS)
    for (const rateAt of [() => 0, () => 0.02, () => 0.3, () => 1, (at) => Number(at % 2000 > 1500)]) {
      const random = seeded(seed);
      const server = (at) => (random() < rateAt(at) ? [0.2 + random(), true] : [5 + random() * 10]);
      const calls = spread(arrivalTimes(random, 100 * seed, 0, 10_000), Array(2 + (seed % 3)).fill(server));
      assert.equal(Math.max(...calls.map(({ avoided }) => avoided)), 0, String(rateAt));
    }
});

test("a burst that fails on every server ejects none, though one server's replies come first", () => {
  const answeringAfter = (ms) => (at) => (at === 1000 ? [ms, true] : [5]);
  const times = [...arrivalTimes(seeded(1), 500, 0, 2000), ...Array(90).fill(1000)].sort((a, b) => a - b);
  assert.ok(spread(times, [1, 40, 50].map(answeringAfter)).every(({ avoided }) => avoided === 0));
});

test("when the servers fail one after another, the last is not passed over", () => {
  const failingFrom = (ms) => (at) => (at > ms ? [0.2, true] : [10]);
  const calls = spread(arrivalTimes(seeded(1), 500, 0, 8000), [0, 2000, 4000].map(failingFrom));
  assert.equal(Math.max(...calls.map(({ avoided }) => avoided)), 2);
});

/** Gives how many of 5,000 calls were refused, and how many of those were sent to another server. */
function retries(random, refusedShare) {
  const { balancer } = balancerOf(3);
  const counts = { refused: 0, resent: 0 };
  for (let i = 0; i < 5000; i++) {
    balancer.earnRetry();
    if (random() >= refusedShare) continue;
    counts.refused++;
    if (balancer.elsewhere({ resends: 0 }, balancer.pick(), { mayHaveRun: false })) counts.resent++;
  }
  return counts;
}

test("when every call is refused, about a tenth are sent again, and occasional refusals all are", () => {
  for (const seed of SEEDS) {
    const { resent } = retries(seeded(seed), 1);
    assert.ok(resent > 450 && resent < 600, String(resent));
    const rare = retries(seeded(seed), 0.05);
    assert.equal(rare.resent, rare.refused);
  }
});

test("the pause before a reconnect grows only while connections end early without having worked", () => {
  assert.deepEqual(
    [failuresAfterLoss(7, 10, false), failuresAfterLoss(7, 10, true), failuresAfterLoss(7, 5000, false)],
    [8, 1, 0],
  );
});
