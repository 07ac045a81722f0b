import assert from "node:assert/strict";
import fs, { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { test } from "node:test";
import fc from "fast-check";
import { open } from "lmdb";
import { LmdbStorage } from "../../examples/storage/lmdb.js";
import { allRuns } from "../support/properties.js";
import { project } from "../support/servers.js";

const bytes = (text) => Buffer.from(text, "latin1");
const put = (storage, key, value) => storage.write(() => storage.put(bytes(key), bytes(value)));
const contents = (storage, prefix = "t", from = prefix) =>
  storage.read(() =>
    [...storage.rows(bytes(prefix), bytes(from))].map(({ key, value }) => [key.toString("latin1"), String(value)]),
  );

test("workers that share a folder agree with a plain map, across rounds of the journal, failures and reopening", async () => {
  const key = fc.string({ unit: fc.constantFrom("a", "b", "\0", "\xff"), maxLength: 3 }).map((name) => `t${name}`);
  const size = fc.oneof({ weight: 12, arbitrary: fc.nat(9) }, { weight: 1, arbitrary: fc.constant(400_000) });
  const step = fc.record({
    who: fc.nat(2),
    changes: fc.array(fc.tuple(key, fc.option(size, { freq: 3 })), { maxLength: 8 }),
    ending: fc.constantFrom("commit", "commit", "commit", "fail", "reopen", "rewrite"),
    from: key,
  });
  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 30 }), async (steps) => {
    using folder = project();
    const workers = [0, 1, 2].map(() => new LmdbStorage(folder.file("data")));
    let model = new Map();
    for (const [i, { who, changes, ending, from }] of steps.entries()) {
      const [storage, draft] = [workers[who], new Map(model)];
      const written = storage.write(() => {
        for (const [name, length] of changes) {
          if (length === null) draft.delete(name);
          else draft.set(name, String(i % 10).repeat(length));
          if (length === null) storage.remove(bytes(name));
          else storage.put(bytes(name), bytes(draft.get(name)));
          assert.equal(storage.get(bytes(name))?.toString(), draft.get(name));
          assert.equal(storage.has(bytes(name)), draft.has(name));
        }
        if (ending === "fail") throw new Error("half-way");
        if (ending !== "rewrite") return;
        // A round may end in the middle of this walk.
        for (const row of storage.rows(bytes("t"))) storage.put(row.key, bytes(`${row.value}!`));
        for (const [name, value] of draft) draft.set(name, `${value}!`);
      });
      if (ending === "fail") await assert.rejects(written, /not stored: half-way/);
      else model = await written.then(() => draft);
      if (ending === "reopen") workers[who] = await storage.close().then(() => new LmdbStorage(folder.file("data")));
      const expected = [...model].filter(([name]) => name >= from).sort(([a], [b]) => (a < b ? -1 : 1));
      assert.deepEqual(contents(workers[i % 3], "t", from), expected);
      const falling = workers[i % 3].read(() => [...workers[i % 3].rowsDown(bytes("t"), bytes(from))]);
      assert.deepEqual(
        falling.map((row) => row.key.toString("latin1")),
        [...model.keys()]
          .filter((name) => name <= from)
          .sort()
          .reverse(),
      );
    }
    for (const storage of workers) await storage.close();
  });
  await fc.assert(property, allRuns(25));
});

test("more than lmdb's usual 126 readers can have a folder open", async () => {
  using folder = project();
  const storage = new LmdbStorage(folder.file("data"));
  // In one process this shares the storage's environment. Each snapshot takes a slot, as each worker does.
  const db = open({ path: folder.file("data"), noSubdir: false, overlappingSync: false });
  const snapshots = Array.from({ length: 140 }, (_, i) => {
    db.putSync("changed", i);
    db.resetReadTxn();
    return db.useReadTransaction();
  });
  assert.ok(db.getStats().numReaders >= 140);
  for (const snapshot of snapshots) snapshot.done();
  await Promise.all([db.close(), storage.close()]);
});

test("heavy writes that arrive together get a commit each, in their order", async () => {
  using folder = project();
  const storage = new LmdbStorage(folder.file("data"));
  const commits = new Set();
  const append = (text, steps) =>
    storage.write(() => {
      commits.add(storage.beforeCommit);
      storage.spend(steps);
      storage.put(bytes("t"), bytes(`${storage.get(bytes("t")) ?? ""}${text}`));
    });
  const first = append("a", 1e6);
  await Promise.all([append("b", 1), append("c", 1e6), append("d", 1), first.then(() => append("e", 1))]);
  assert.deepEqual([contents(storage), commits.size], [[["t", "abcde"]], 3]);
  await storage.close();
});

const damages = {
  "cut short": (file) => truncateSync(file, readFileSync(file).indexOf("torn") + 1),
  "written in part": (file) => writeFileSync(file, bytes(readFileSync(file, "latin1").replace(/torn.*/s, "\0\0rn"))),
};
for (const [how, damage] of Object.entries(damages)) {
  test(`a last record that a power cut has ${how} is passed over, and those before it stay`, async () => {
    using folder = project();
    const before = new LmdbStorage(folder.file("data"));
    for (const [key, value] of Object.entries({ t1: "first", t2: "second", t3: "torn" })) await put(before, key, value);
    await before.close();
    damage(folder.file("data/journal"));
    const after = new LmdbStorage(folder.file("data"));
    await put(after, "t4", "next");
    const other = new LmdbStorage(folder.file("data"));
    assert.deepEqual(Object.fromEntries(contents(other)), { t1: "first", t2: "second", t4: "next" });
    await Promise.all([after.close(), other.close()]);
  });
}

test("a journal that is damaged before its end, or missing, is refused with a way to go on", async () => {
  using folder = project();
  const [data, journal] = [folder.file("data"), folder.file("data/journal")];
  const before = new LmdbStorage(data);
  for (const key of ["t1", "t2", "t3", "t4"]) await put(before, key, `${key}'s value`);
  await before.close();
  writeFileSync(journal, bytes(readFileSync(journal, "latin1").replace("t3's", "t3?s")));
  const after = new LmdbStorage(data);
  const { message } = await put(after, "t5", "").catch((error) => error);
  truncateSync(journal, Number(/journal is damaged.* cut it to (\d+) bytes/.exec(message)[1]));
  assert.deepEqual(Object.keys(Object.fromEntries(contents(after))), ["t1", "t2"]);
  await after.close();
  rmSync(journal);
  assert.throws(() => new LmdbStorage(data), /journal is missing/);
});

/** Has `sync` stand in for the journal's syncs. It is given the real one. */
function withSync(sync) {
  const real = fs.fdatasyncSync;
  const use = (replacement) => {
    fs.fdatasyncSync = replacement;
    syncBuiltinESMExports();
  };
  use((file) => sync(() => real(file)));
  return { [Symbol.dispose]: () => use(real) };
}

test("a write whose sync fails is taken back, or else said to be in doubt; a key that lmdb cannot take is refused", async () => {
  using folder = project();
  const storage = new LmdbStorage(folder.file("data"));
  await put(storage, "t1", "kept");
  for (const [failures, message] of [
    [1, /was not stored: EIO/],
    [2, /may or may not have been stored: EIO/],
  ]) {
    let left = failures;
    using _ = withSync((real) => (left-- > 0 ? assert.fail("EIO") : real()));
    await assert.rejects(put(storage, "t2", "lost"), message);
  }
  for (const key of ["", "t".repeat(481)]) await assert.rejects(put(storage, key, ""), /a key has 1 to 480 bytes/);
  assert.deepEqual(contents(storage), [["t1", "kept"]]);
  await storage.close();
});

test("a record whose writer died before its sync is synced before anyone is told of it", async () => {
  using folder = project();
  const journal = folder.file("data/journal");
  const writer = new LmdbStorage(folder.file("data"));
  await put(writer, "t1", "first");
  const atSync = [];
  using _ = withSync((real) => real(atSync.push(readFileSync(journal))));
  await put(writer, "t2", "second");
  await writer.close();
  writeFileSync(journal, atSync.pop());
  const reader = new LmdbStorage(folder.file("data"));
  assert.deepEqual([contents(reader).length, atSync.length], [2, 1]);
  await reader.close();
});
