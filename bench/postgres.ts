// A real PostgreSQL on loopback, in a scratch folder. The tests use it too.

import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import pg from "pg";
import { freePort } from "./free-port.js";

export interface Postgres extends AsyncDisposable {
  url: string;
  /** Runs statements on a connection of their own. */
  query(sql: string, values?: unknown[]): Promise<Record<string, unknown>[]>;
  /** Ends the server without a checkpoint, as a crash would, and starts it again. */
  restart(): Promise<void>;
}

const DEBIAN = "/usr/lib/postgresql";
const program = (name: string): string =>
  existsSync(DEBIAN) ? join(DEBIAN, readdirSync(DEBIAN).sort().at(-1) ?? "", "bin", name) : name;
const idOf = (flag: string): number => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));

export const hasPostgres = (): boolean => spawnSync(program("postgres"), ["--version"]).status === 0;

export async function postgres(): Promise<Postgres> {
  const cwd = mkdtempSync(join(tmpdir(), "respack-pg-"));
  // PostgreSQL does not run as root.
  const owner = process.getuid?.() === 0 ? { uid: idOf("-u"), gid: idOf("-g") } : undefined;
  if (owner) chownSync(cwd, owner.uid, owner.gid);
  const options = { cwd, ...owner, env: { PATH: process.env.PATH, LC_ALL: "C" } };
  execFileSync(program("initdb"), ["-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync"], options);
  const port = await freePort();
  const url = `postgres://test@127.0.0.1:${port}/postgres`;
  const query: Postgres["query"] = async (sql, values) => {
    const client = new pg.Client(url).on("error", () => {});
    await client.connect();
    return (await client.query(sql, values).finally(() => client.end())).rows;
  };
  const start = async (): Promise<ChildProcess> => {
    const child = spawn(program("postgres"), ["-D", "data", "-h", "127.0.0.1", "-p", String(port), "-k", ""], {
      ...options,
      stdio: "ignore",
    });
    while (!(await query("SELECT 1").catch(() => false))) {
      if (child.exitCode !== null) throw new Error(`PostgreSQL ended with exit code ${child.exitCode}.`);
      await delay(20);
    }
    return child;
  };
  let server = await start();
  const kill = (): boolean => server.kill("SIGQUIT");
  const stop = async (): Promise<unknown> => kill() && once(server, "exit");
  process.on("exit", kill);
  return {
    url,
    query,
    async restart() {
      await stop();
      server = await start();
    },
    async [Symbol.asyncDispose]() {
      await stop();
      process.off("exit", kill);
      rmSync(cwd, { recursive: true, force: true });
    },
  };
}
