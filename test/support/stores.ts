// For the examples that keep data on disk.

import { RespConnection } from "respack/client";
import { project, served, until } from "./servers.js";

/** Serves an app on a new folder. `ask` sends a line of words. */
export async function store(app, variable, flags = [], env = {}) {
  const folder = project();
  const server = await served(app, flags, { env: { [variable]: folder.file("data"), ...env } });
  const connection = await RespConnection.open(server.url);
  const ask = (line) => connection.send(line.split(" "));
  return Object.assign(server, {
    ask,
    data: folder.file("data"),
    [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]),
  });
}

/** Writes from several connections, kills every process of the server at once, and gives what the answered writes gave. */
export async function killUnderLoad(app, env, write, first = async (_connection) => {}) {
  await using server = await served(app, ["--workers", "3"], { env, detached: true });
  const connections = await Promise.all(Array.from({ length: 9 }, () => RespConnection.open(server.url)));
  await first(connections[0]);
  const answered = [];
  const writers = Promise.allSettled(
    connections.map(async (connection, who) => {
      for (let i = 0; i < 100_000; i++) answered.push(await write(connection, `${who}-${i}`));
    }),
  );
  await until(() => answered.length > 500);
  process.kill(-server.pid, "SIGKILL");
  await writers;
  return answered;
}
