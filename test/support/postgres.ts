// A real PostgreSQL on loopback, in a scratch folder.

import { execFileSync } from "node:child_process";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import pg from "pg";
import { freePort, Program, run, until } from "./servers.js";

const DEBIAN = "/usr/lib/postgresql";
const program = (name) => (existsSync(DEBIAN) ? join(DEBIAN, readdirSync(DEBIAN).sort().at(-1), "bin", name) : name);
const idOf = (flag) => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));

export async function postgres(flags = []) {
  const cwd = mkdtempSync(join(tmpdir(), "respack-pg-"));
  // PostgreSQL does not run as root.
  const owner = process.getuid() === 0 ? { uid: idOf("-u"), gid: idOf("-g") } : undefined;
  if (owner) chownSync(cwd, owner.uid, owner.gid);
  const options = { cwd, ...owner, env: { LC_ALL: "C" } };
  const made = await run(
    program("initdb"),
    ["-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync"],
    options,
  );
  if (made.code !== 0) throw new Error(made.stderr);
  const port = await freePort();
  const url = `postgres://test@127.0.0.1:${port}/postgres`;
  async function query(sql, values) {
    const client = new pg.Client(url).on("error", () => {});
    await client.connect();
    return (await client.query(sql, values).finally(() => client.end())).rows;
  }
  async function start() {
    const started = new Program(
      program("postgres"),
      ["-D", "data", "-h", "127.0.0.1", "-p", String(port), "-k", "", ...flags],
      options,
    );
    await until(() => query("SELECT 1").catch(() => false));
    return started;
  }
  let server = await start();
  return {
    url,
    query,
    /** Ends it without a checkpoint, as a crash would, and starts it again. */
    async restart() {
      await server.stop("SIGQUIT");
      server = await start();
    },
    async [Symbol.asyncDispose]() {
      await server.stop("SIGQUIT");
      rmSync(cwd, { recursive: true, force: true });
    },
  };
}
