import assert from "node:assert/strict";
import { test } from "node:test";
import { getHeapSpaceStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { ChurnMap } from "#dist/protocol/collections/churn-map";
import { runs } from "../support/properties.js";

test("a ChurnMap holds what a Map would, in the same order, however often it is renewed", () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(20)), { minLength: 3000, maxLength: 4000 });
  const property = fc.property(steps, (all) => {
    const [churning, map] = [new ChurnMap(), new Map()];
    for (const [i, [adding, key]] of all.entries()) {
      if (adding) for (const each of [churning, map]) each.set(key, i);
      else assert.equal(churning.delete(key), map.delete(key));
      assert.deepEqual(
        [churning.size, churning.get(key), churning.toArray()],
        [map.size, map.get(key), [...map.values()]],
      );
    }
  });
  fc.assert(property, runs(10));
});

test("what has left a long-lived churning does not reach the old generation", () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const oldBytes = () => getHeapSpaceStatistics().find((space) => space.space_name === "old_space").space_used_size;
  const churning = new ChurnMap();
  churning.set(-1, []);
  for (let i = 0; i < 3; i++) collect();
  let promoted = 0;
  for (let id = 0; id < 50_000; id++) {
    churning.set(id, new Array(128).fill(id));
    churning.delete(id - 50);
    if (id % 1000 !== 999) continue;
    const before = oldBytes();
    collect({ type: "minor" });
    promoted += Math.max(0, oldBytes() - before);
  }
  assert.ok(promoted < 3 << 20, `${promoted} of about 50 million bytes were promoted`);
});
