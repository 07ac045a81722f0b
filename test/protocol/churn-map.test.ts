import assert from "node:assert/strict";
import { test } from "node:test";
import { getHeapSpaceStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { Roster } from "#dist/protocol/collections/churn-map";
import { runs } from "../support/properties.js";

test("a roster holds what a Map would, in the same order, however often it is renewed", () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(20)), { minLength: 3000, maxLength: 4000 });
  const property = fc.property(steps, (all) => {
    const [roster, map] = [new Roster(), new Map()];
    for (const [i, [adding, key]] of all.entries()) {
      if (adding) for (const each of [roster, map]) each.set(key, i);
      else assert.equal(roster.delete(key), map.delete(key));
      assert.deepEqual([roster.size, roster.get(key), roster.toArray()], [map.size, map.get(key), [...map.values()]]);
    }
  });
  fc.assert(property, runs(10));
});

test("what has left a long-lived roster does not reach the old generation", () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const oldBytes = () => getHeapSpaceStatistics().find((space) => space.space_name === "old_space").space_used_size;
  const roster = new Roster();
  roster.set(-1, []);
  for (let i = 0; i < 3; i++) collect();
  let promoted = 0;
  for (let id = 0; id < 50_000; id++) {
    roster.set(id, new Array(128).fill(id));
    roster.delete(id - 50);
    if (id % 1000 !== 999) continue;
    const before = oldBytes();
    collect({ type: "minor" });
    promoted += Math.max(0, oldBytes() - before);
  }
  assert.ok(promoted < 3 << 20, `${promoted} of about 50 million bytes were promoted`);
});
