// A persistent, Redis-compatible key-value store, shared by all workers. `npm run kv` serves it.

import { setTimeout as delay } from "node:timers/promises";
import { defineApp, passwordMatches } from "respack";
import { LmdbStorage } from "../storage/lmdb.js";
import { claimFormat } from "../storage/storage.js";
import { hashes } from "./hashes.js";
import { keyCommands, sweep } from "./keys.js";
import { FORMAT_VERSION } from "./keyspace.js";
import { lists } from "./lists.js";
import { sets } from "./sets.js";
import { strings } from "./strings.js";
import { tools } from "./tools.js";
import { Poster, webhooks } from "./webhooks.js";

const { KV_DIR, KV_PASSWORD, KV_WEBHOOK_ORIGINS = "" } = process.env;
const folder = KV_DIR || "kv-data";
const SWEEP_MS = 1000;

export default defineApp({
  dialect: "redis",
  pubsub: true,
  commands: { ...strings, ...keyCommands, ...hashes, ...sets, ...lists, ...tools, ...webhooks },
  async prepare() {
    const storage = new LmdbStorage(folder);
    await claimFormat(storage, "kv", FORMAT_VERSION).finally(() => storage.close());
  },
  startup: ({ log }) => ({ storage: new LmdbStorage(folder), poster: new Poster(KV_WEBHOOK_ORIGINS, log) }),
  state: () => ({ db: 0 }),
  auth: KV_PASSWORD ? "required" : "optional",
  authenticate: KV_PASSWORD ? ({ password }) => passwordMatches(password, KV_PASSWORD) : undefined,
  transaction: (run, { resources }) => resources.storage.write(run),
  async leader({ resources, signal }) {
    for (;;) {
      await sweep(resources.storage, signal);
      await delay(SWEEP_MS, undefined, { signal });
    }
  },
  shutdown: ({ resources }) => Promise.all([resources.poster.finish(), resources.storage.close()]),
});
