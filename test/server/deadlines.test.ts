// The heap that holds every deadline of a worker.

import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Deadlines } from "#dist/server/runtime/deadlines";

test("deadlines that were not cleared come due once each, in order and never early", async () => {
  const step = fc.tuple(fc.nat(30), fc.option(fc.double({ min: -5, max: 8, noNaN: true }), { freq: 3 }));
  const property = fc.asyncProperty(fc.array(step, { size: "medium" }), async (steps) => {
    const deadlines = new Deadlines();
    const entries = Array.from({ length: 31 }, () => ({ due: 0, place: -1 }));
    const start = performance.now();
    const expected = new Map();
    const fired = [];
    for (const [index, delay] of steps) {
      if (delay === null) {
        deadlines.clear(entries[index]);
        expected.delete(index);
      } else {
        deadlines.set(entries[index], start + delay, ({ due }) => fired.push({ index, due, at: performance.now() }));
        expected.set(index, start + delay);
      }
    }
    const awake = setTimeout(() => {}, 5000);
    await new Promise((resolve) => deadlines.set({ due: 0, place: -1 }, start + 9, resolve));
    clearTimeout(awake);
    assert.deepEqual(new Map(fired.map(({ index, due }) => [index, due])), expected);
    assert.deepEqual(
      fired.map(({ due }) => due),
      [...expected.values()].sort((a, b) => a - b),
    );
    for (const { due, at } of fired) assert.ok(at >= due);
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});
