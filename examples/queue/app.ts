// A durable queue with many consumers, shared by all workers. `npm run queue` serves it.

import { defineApp, passwordMatches } from "respack";
import { LmdbStorage } from "../storage/lmdb.js";
import { claimFormat } from "../storage/storage.js";
import { commands } from "./commands.js";
import { FORMAT_VERSION } from "./mailbox.js";
import { runTimers, timesFrom } from "./timers.js";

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
  leader: ({ resources, publish, signal }) => runTimers(resources.storage, resources.times, publish, signal),
  shutdown: ({ resources }) => resources.storage.close(),
});
