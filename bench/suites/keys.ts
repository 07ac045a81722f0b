// What an idempotency key adds to a write.

import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect } from "respack/client";
import { hasPostgres, postgres } from "../postgres.js";
import type { Entrant, Run, Suite } from "../run.js";
import { KEYS_APP, Target } from "../servers.js";
import { quantile } from "../statistics.js";

const P50 = "p50 µs";

async function measureOn(run: Run, name: string, db: string): Promise<void> {
  for (const isSynced of [true, false]) {
    await using target = await Target.start("respack", {
      app: KEYS_APP,
      env: { BENCH_DB: db, BENCH_SYNC: isSynced ? "1" : "" },
    });
    await using client = await connect(target.url);
    let count = 0;
    const entrant = (subject: string, write: () => Promise<number>): Entrant => ({
      subject,
      async measure(seconds) {
        const times: number[] = [];
        for (let began = performance.now(), end = began + seconds * 1000; began < end; began = performance.now()) {
          if ((await write()) !== ++count) throw new Error(`write ${count} got a wrong reply`);
          times.push((performance.now() - began) * 1000);
        }
        return { [P50]: quantile(times, 0.5) };
      },
    });
    const entrants = [entrant("without a key", client.plain), entrant("with a key", client.keyed)];
    await run.compare(`${name}, ${isSynced ? "each commit synced" : "commits not synced"}`, entrants, {
      warmUp: 3,
      steadyIn: P50,
    });
  }
}

export const keys: Suite = {
  name: "keys",
  title: "An idempotency key",
  method:
    "One caller adds to a counter, in a transaction of one statement. Without a key, the transaction is written by hand. " +
    "With a key, our client makes a new key for each call. PostgreSQL runs on loopback, on the caller's core.",
  shown: [P50],
  ratiosIn: P50,
  async run(run) {
    const folder = mkdtempSync(join(tmpdir(), "respack-keys-"));
    await measureOn(run, "SQLite", join(folder, "keys.db")).finally(() => rmSync(folder, { recursive: true }));
    if (!hasPostgres()) {
      run.notes.add("PostgreSQL was left out: it is not installed.");
      return;
    }
    await using db = await postgres();
    await measureOn(run, "PostgreSQL", db.url);
  },
};
