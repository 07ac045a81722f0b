import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import Database from "libsql";
import { connect } from "respack/client";
import { compiled, launch, project, ROOT, served } from "../support/servers.js";

const SOURCE = "examples/notes/app.ts";
const NOTES = compiled(SOURCE);

test("notes that six workers write at once are all there after a restart, each with its own id", async () => {
  using folder = project();
  const env = { NOTES_DB: folder.file("notes.db") };
  const texts = ["", "'); DROP TABLE notes; --", "a\0b", "😀", ...Array.from({ length: 296 }, (_, i) => `note ${i}`)];
  const first = await served(NOTES, ["--workers", "6", "--max-lag", "0"], { env });
  await using writer = await connect(first.url, { connections: 6 });
  const created = await Promise.all(texts.map((text, i) => writer.create_note(text, i % 2 === 0))).finally(() =>
    first.stop(),
  );
  assert.deepEqual(
    created.map(({ text }) => text),
    texts,
  );
  await using second = await served(join(ROOT, SOURCE), [], { env });
  await using reader = await connect(second.url);
  assert.deepEqual(
    await reader.read_notes(),
    created.toSorted((a, b) => a.id - b.id),
  );
});

test("a store of a newer format is refused", async () => {
  using folder = project();
  const db = new Database(folder.file("notes.db"));
  db.exec("PRAGMA user_version = 2");
  db.close();
  const { code, stderr } = await launch(NOTES, [], { env: { NOTES_DB: folder.file("notes.db") } }).ended;
  assert.equal(code, 1);
  assert.match(stderr, /in format 2/);
});
