// A durable queue with many consumers, shared by all workers. `npm run queue` serves it.

import { defineApp, passwordMatches } from "respack";
import { LmdbStorage } from "../storage/lmdb.js";
import { claimFormat } from "../storage/storage.js";
import { commands } from "./commands.js";
import { FORMAT_VERSION } from "./mailbox.js";
import { keepClearing, runTimers, timesFrom } from "./timers.js";

const { QUEUE_DIR, QUEUE_PASSWORD } = process.env;
const folder = QUEUE_DIR || "queue-data";

export default defineApp({
  dialect: "redis",
  pubsub: true,
  commands,
  async prepare() {
    const storage = new LmdbStorage(folder);
    await claimFormat(storage, "queue", FORMAT_VERSION).finally(() => storage.close());
  },
  startup: () => ({ times: timesFrom(process.env), storage: new LmdbStorage(folder) }),
  auth: QUEUE_PASSWORD ? "required" : "optional",
  authenticate: QUEUE_PASSWORD ? ({ password }) => passwordMatches(password, QUEUE_PASSWORD) : undefined,
  transaction: (run, { resources }) => resources.storage.write(run),
  async leader({ resources: { storage, times }, publish, signal }) {
    // The hook is run again if it fails, so a failure of either task has to end the other.
    const failed = new AbortController();
    const either = AbortSignal.any([signal, failed.signal]);
    await Promise.all([runTimers(storage, times, publish, either), keepClearing(storage, either)]).finally(() =>
      failed.abort(),
    );
  },
  shutdown: ({ resources }) => resources.storage.close(),
});
