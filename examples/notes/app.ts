// Notes in SQLite, shared by all workers. `npm run notes` serves it, with the file that NOTES_DB names.

import Database from "libsql";
import { command, defineApp } from "respack";
import { z } from "zod";

const FORMAT_VERSION = 1;

const note = z.object({ id: z.int(), text: z.string(), completed: z.boolean() });

function open(): Database.Database {
  const db = new Database(process.env.NOTES_DB || "notes.db");
  // Workers write one at a time, and the others wait for the lock rather than fail.
  db.exec("PRAGMA busy_timeout = 10000");
  return db;
}

// Runs once before any worker starts, so no two workers race to create the table.
function prepare(): void {
  const db = open();
  try {
    const [{ user_version: version }] = db.prepare("PRAGMA user_version").all() as { user_version: number }[];
    if (version > FORMAT_VERSION)
      throw new Error(`the notes are in format ${version}, and this app knows up to ${FORMAT_VERSION}`);
    db.exec(`
      PRAGMA journal_mode = WAL;
      CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, text TEXT NOT NULL, completed INTEGER NOT NULL);
      PRAGMA user_version = ${FORMAT_VERSION};
    `);
  } finally {
    db.close();
  }
}

function startup(): { db: Database.Database; insert: Database.Statement; select: Database.Statement } {
  const db = open();
  return {
    db,
    insert: db.prepare("INSERT INTO notes (text, completed) VALUES (?, ?)"),
    // Read as bytes, because the driver cuts text short at a NUL.
    select: db.prepare("SELECT id, CAST(text AS BLOB) AS text, completed FROM notes ORDER BY id"),
  };
}

const withStore = command<{ resources: ReturnType<typeof startup> }>();

const create_note = withStore
  .describe("Stores a note, and returns it with its id.")
  .arg("text", z.string())
  .arg("completed", z.boolean().default(false))
  .returns(note)
  .run(({ text, completed }, { resources }) => {
    const { lastInsertRowid } = resources.insert.run([text, completed ? 1 : 0]);
    return { id: Number(lastInsertRowid), text, completed };
  });

const read_notes = withStore
  .describe("Returns every note, oldest first.")
  .idempotent()
  .returns(z.array(note))
  .run((_, { resources }) => {
    const rows = resources.select.all() as { id: number; text: ArrayBuffer; completed: number }[];
    return rows.map(({ id, text, completed }) => ({
      id,
      text: Buffer.from(text).toString(),
      completed: completed === 1,
    }));
  });

export default defineApp({
  commands: { create_note, read_notes },
  prepare,
  startup,
  shutdown: ({ resources }) => resources.db.close(),
});
