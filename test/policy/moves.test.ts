// How many connections move at once, when workers are evened out, and how long a connection is paused. All on virtual clocks.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { OutgoingMove } from "#dist/server/moves/outgoing";
import { MoveWindow } from "#dist/server/moves/window";
import { WorkerRebalancer } from "#dist/workers/cluster/balance";
import { seeds } from "../support/effort.js";
import { seeded } from "../support/proxy.js";
import { arrivalTimes, poolOf } from "../support/simulated-worker.js";

const SEEDS = seeds(3);

/** Moves 3,000 connections, as many at a time as the window allows. `endOf` gives the time at which a move that begins now will end. */
function moveAll(endOf) {
  const window = new MoveWindow();
  const [open, sizes, pauses] = [[], [], []];
  for (let now = 0; pauses.length < 3000; sizes.push(window.size)) {
    while (open.length < window.size) open.push({ at: now, endsAt: endOf(now) });
    const { at, endsAt } = open.sort((a, b) => b.endsAt - a.endsAt).pop();
    now = endsAt;
    pauses.push(now - at);
    window.moved("login", now - at);
  }
  return { sizes, pauses };
}

test("quick moves widen the window, and logins that queue keep it narrow", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    assert.equal(moveAll((now) => now + 1 + random() * 5).sizes.at(-1), 256);
    assert.ok(Math.max(...moveAll(poolOf(4, () => 15 + random() * 10)).pauses) < 250);
  }
});

test("logins that are slow and never queue do not narrow the window", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const { sizes } = moveAll((now) => now + 100 * seed * (1 + random() * 0.4));
    assert.ok(sizes.every((size, i) => i === 0 || size >= sizes[i - 1]));
  }
});

/** Lets the primary look at its workers each second for five minutes. Gives the count of moves. */
function rebalance(random, totals, outcome, drift = () => {}) {
  let [now, moves] = [0, 0];
  const give = (from, count) => {
    for (let i = 0; i < count; i++, moves++) {
      totals[from]--;
      // A connection that was closed comes back to the worker that it had.
      totals[outcome === "moved" ? totals.indexOf(Math.min(...totals)) : from]++;
      rebalancer.ended(outcome);
    }
  };
  const workers = totals.map((_, i) => ({ i, moves: { format: 2 }, send: ({ count }) => give(i, count) }));
  const rebalancer = new WorkerRebalancer({ totalOf: ({ i }) => totals[i], noteSender() {} }, () => now, random);
  for (; now < 300_000; now += 1000, drift(now)) rebalancer.tick(workers, true);
  return moves;
}

test("evening out stops at the first move that costs a connection, and otherwise goes on until the workers are even", () => {
  for (const seed of SEEDS) {
    assert.equal(rebalance(seeded(seed), [90, 60, 0], "hook"), 1);
    const totals = [90, 60, 0];
    assert.equal(rebalance(seeded(seed), totals, "moved"), 50);
    assert.deepEqual(totals, [50, 50, 50]);
  }
});

test("connections that come and go cause no move", () => {
  for (const seed of SEEDS) {
    const random = seeded(seed);
    const totals = [20, 20, 20];
    const drift = (now) => {
      for (const i of totals.keys()) totals[i] = 20 + Math.floor(random() * 8);
      if (now % 7000 === 0) totals[0] += 100;
    };
    assert.equal(rebalance(random, totals, "moved", drift), 0);
  }
});

/** A multiplexed connection, whose `calls` each come `at` a time and take `ms`. Its move begins at 1 s. */
async function moveBeside(timers, calls) {
  const seen = { pauses: 0, longestWaitMs: 0, outcome: undefined, at: 0 };
  const unread = calls.sort((a, b) => a.at - b.at);
  let [running, isPaused, onChange] = [[], false, () => {}];
  const connection = {
    needsReading: true,
    overlappingCalls: () => [...running],
    watch: (listener) => (onChange = listener),
    pause() {
      isPaused = true;
      if (running.length > 0) seen.pauses++;
    },
    resume: () => (isPaused = false),
    settle: () => (!isPaused ? "request" : running.length > 0 ? "calls" : undefined),
    holdOutput: (isHeld) => isHeld,
    snapshot: () => ({}),
    detach() {},
    release() {},
  };
  const end = (outcome) => (seen.outcome = outcome);
  const events = { hasRoom: () => true, delayed() {}, departed: () => end("moved"), stayed: (_, why) => end(why) };
  for (; seen.outcome === undefined && seen.at < 21_000; seen.at += 10, timers.tick(10)) {
    const now = seen.at;
    if (now === 1000) new OutgoingMove(connection, "reload", events, { readClock: () => seen.at }, 11_000);
    for (const call of running) call.done = now >= call.arrivedAt + call.ms;
    running = running.filter(({ done }) => !done);
    onChange();
    await nextTurn();
    seen.longestWaitMs = Math.max(seen.longestWaitMs, now - (unread[0]?.at ?? now));
    while (!isPaused && unread[0]?.at <= now) running.push({ ...unread.shift(), arrivedAt: now });
  }
  return seen;
}

const callsOf = (random, perSecond, ms) =>
  arrivalTimes(random, perSecond, 0, 21_000).map((at) => ({ at, ms: ms * (0.5 + random()) }));

test("beside a long call a connection is paused briefly, and moves when that call has ended", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  for (const seed of SEEDS) {
    const seen = await moveBeside(t.mock.timers, [{ at: 700, ms: 14_000 }, ...callsOf(seeded(seed), 200, 20)]);
    assert.ok(seen.outcome === "moved" && seen.at < 15_000, JSON.stringify(seen));
    assert.ok(seen.pauses <= 2 && seen.longestWaitMs <= 120, JSON.stringify(seen));
  }
});

test("a connection moves after two long calls, the second of which began just before the first ended", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const seen = await moveBeside(t.mock.timers, [
    { at: 700, ms: 5000 },
    { at: 5500, ms: 2000 },
    ...callsOf(seeded(1), 500, 20),
  ]);
  assert.deepEqual([seen.outcome, seen.pauses], ["moved", 3]);
});

test("a connection whose long calls overlap without end is paused once, and then given up", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  for (const ms of [3000, 8000]) {
    const { outcome, pauses, at } = await moveBeside(t.mock.timers, callsOf(seeded(1), 20, ms));
    assert.deepEqual([outcome, pauses, Math.round(at / 100)], ["restless", 1, 110]);
  }
});

test("a connection that is always busy with ordinary calls moves within two pauses", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  for (const seed of SEEDS)
    for (const ms of [5, 50, 200, 500]) {
      const seen = await moveBeside(t.mock.timers, callsOf(seeded(seed), 100, ms));
      assert.ok(
        seen.outcome === "moved" && seen.pauses <= 2 && seen.longestWaitMs < ms * 1.5 + 30,
        JSON.stringify(seen),
      );
    }
});
