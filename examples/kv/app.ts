// A persistent, Redis-compatible key-value store, shared by all workers. `npm run kv` serves it.

import { defineApp, passwordMatches } from "respack";
import { LmdbStorage } from "../storage/lmdb.js";
import { claimFormat } from "../storage/storage.js";
import { hashes } from "./commands/hashes.js";
import { json } from "./commands/json.js";
import { keyCommands, keyspaceInfo } from "./commands/keys.js";
import type { State } from "./commands/kinds.js";
import { listQueries } from "./commands/list-queries.js";
import { lists } from "./commands/lists.js";
import { sets } from "./commands/sets.js";
import { sortedSets } from "./commands/sorted-sets.js";
import { streams } from "./commands/streams.js";
import { strings } from "./commands/strings.js";
import { tools } from "./commands/tools.js";
import { addressFrom, websockets } from "./commands/websockets.js";
import { Databases, FORMAT_VERSION } from "./data/databases.js";
import { keepSweeping, migrate } from "./data/upkeep.js";
import { transaction, unwatch, watch } from "./transactions.js";
import { Poster, webhooks } from "./webhooks.js";

const { KV_DIR, KV_PASSWORD, KV_WEBHOOK_ORIGINS = "" } = process.env;
const folder = KV_DIR || "kv-data";

export default defineApp({
  dialect: "redis",
  pubsub: true,
  commands: {
    ...{ ...strings, ...hashes, ...sets, ...lists, ...listQueries, ...sortedSets, ...streams, json },
    ...{ ...keyCommands, ...tools, ...webhooks, ...websockets },
  },
  async prepare() {
    const storage = new LmdbStorage(folder);
    const upgrade = (): Promise<() => void> => migrate(new Databases(storage));
    await claimFormat(storage, "kv", FORMAT_VERSION, upgrade).finally(() => storage.close());
  },
  startup({ log }) {
    const [poster, webSocketAddress] = [new Poster(KV_WEBHOOK_ORIGINS, log), addressFrom(process.env)];
    const storage = new LmdbStorage(folder);
    return { storage, databases: new Databases(storage), poster, webSocketAddress };
  },
  state: (): State => ({ db: 0 }),
  restoreState: (previous) => previous,
  auth: KV_PASSWORD ? "required" : "optional",
  authenticate: KV_PASSWORD ? ({ password }) => passwordMatches(password, KV_PASSWORD) : undefined,
  transaction,
  watch,
  unwatch,
  info: ({ resources }) => ({ Keyspace: keyspaceInfo(resources.databases) }),
  async leader(ctx) {
    // Loading the server only where it is needed spares every other worker some of its start.
    using _ = ctx.resources.webSocketAddress && (await import("./websocket-server.js")).serveWebSockets(ctx);
    await keepSweeping(ctx.resources.databases, ctx.signal);
  },
  shutdown: ({ resources }) => Promise.all([resources.poster.finish(), resources.storage.close()]),
});
