import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { IdTable } from "#dist/protocol/collections/id-table";
import { runs } from "../support/properties.js";

test("an IdTable holds what a Map would, whichever ids share a slot", () => {
  const ids = fc.oneof(
    fc.nat(700),
    fc.nat(8).map((n) => n * 4096 + 3),
    fc.nat(8).map((n) => n * 2 ** 32 + 3),
    fc.constant(999_999_999_999_999),
  );
  const steps = fc.array(fc.tuple(fc.nat(9), ids), { maxLength: 3000, size: "max" });
  const property = fc.property(steps, (all) => {
    const [table, map] = [new IdTable(), new Map()];
    const remove = (id) => assert.equal(table.delete(id), map.delete(id));
    for (const [choice, id] of all) {
      if (choice === 0) remove(id);
      else if (!map.has(id)) table.add(map.set(id, { id }).get(id));
      assert.equal(table.get(id), map.get(id));
      assert.equal(table.size, map.size);
    }
    assert.deepEqual(
      table.toArray(),
      [...map.values()].sort((a, b) => a.id - b.id),
    );
    for (const [id, item] of [...map]) {
      assert.equal(table.get(id), item);
      remove(id);
    }
    assert.deepEqual([table.size, table.toArray()], [0, []]);
  });
  fc.assert(property, runs(100));
});
