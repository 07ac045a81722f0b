import { freePort, Program } from "./servers.js";

/** Debian's Python, which is the one that sees Debian's packages. */
export const PYTHON = process.env.PYTHON ?? "/usr/bin/python3";

/** A real redis-server on loopback, which stores nothing unless the flags say so. */
export async function redisServer(flags = [], givenPort = undefined) {
  const port = givenPort ?? (await freePort());
  const server = new Program("redis-server", ["--bind", "127.0.0.1", "--port", String(port), "--save", "", ...flags]);
  await server.line(/ready to accept/i);
  return Object.assign(server, { port, url: `redis://127.0.0.1:${port}` });
}
