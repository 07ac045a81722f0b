// For the examples that keep data on disk.

import { RespConnection } from "respack/client";
import { LmdbStorage } from "../../examples/storage/lmdb.js";
import { lengthOf, take } from "../../examples/storage/sequences.js";
import { keyOf } from "../../examples/storage/storage.js";
import { project, served, until } from "./servers.js";

/** Serves an app on a new folder. `ask` sends a line of words. */
export async function store(app, variable, flags = [], env = {}) {
  const folder = project();
  const server = await served(app, flags, { env: { [variable]: folder.file("data"), ...env } });
  const connection = await RespConnection.open(server.url);
  const ask = (line) => connection.send(line.split(" "));
  return Object.assign(server, {
    ask,
    connection,
    data: folder.file("data"),
    [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]),
  });
}

/** Connections to so many different workers. */
export async function onEachWorker(server, count) {
  const found = new Map();
  await until(async () => {
    const connection = await RespConnection.open(server.url);
    const [pid] = /process_id:\d+/.exec(await connection.send(["INFO", "server"]));
    if (found.has(pid)) await connection.close();
    else found.set(pid, connection);
    return found.size === count;
  });
  return [...found.values()];
}

/** Looks at a server's folder from this process. `count` says how many rows each of some tables has, up to `most`. */
export function disk(folder) {
  const storage = new LmdbStorage(folder);
  return {
    storage,
    count: (tables, most = 10_000) =>
      storage.read(() => [...tables].map((table) => lengthOf(take(storage.rows(keyOf(table)), most))).join()),
    [Symbol.asyncDispose]: () => storage.close(),
  };
}

/** Ends every process of a server that was started with `detached`, at once. */
export function kill(server) {
  process.kill(-server.pid, "SIGKILL");
  return server.ended;
}

/** Writes from several connections, kills the server, and gives what the answered writes gave. `start` is as `served`. */
export async function killUnderLoad(app, env, write, first = async (_connection) => {}, start = served) {
  await using server = await start(app, ["--workers", "3"], { env, detached: true });
  const connections = await Promise.all(Array.from({ length: 9 }, () => RespConnection.open(server.url)));
  await first(connections[0]);
  const answered = [];
  const writers = Promise.allSettled(
    connections.map(async (connection, who) => {
      for (let i = 0; i < 100_000; i++) answered.push(await write(connection, `${who}-${i}`));
    }),
  );
  await until(() => answered.length > 500);
  await kill(server);
  await writers;
  return answered;
}
