// How a peer's process starts: alone or as a cluster, telling its port, and ending with the benchmark.

import cluster from "node:cluster";
import { readFileSync } from "node:fs";

const { BENCH_WORKERS = "1", BENCH_CERT, BENCH_KEY } = process.env;

export const tls: { cert: Buffer; key: Buffer } | undefined =
  BENCH_CERT && BENCH_KEY ? { cert: readFileSync(BENCH_CERT), key: readFileSync(BENCH_KEY) } : undefined;

/** `listen` starts the server on loopback, and gives its port. */
export async function launch(listen: () => Promise<number>): Promise<void> {
  if (cluster.isWorker) {
    process.send?.(await listen());
    return;
  }
  process.stdin.on("close", () => process.exit()).resume();
  const fork = (): Promise<number> => new Promise((resolve) => cluster.fork().once("message", resolve));
  const workers = Number(BENCH_WORKERS);
  const [port] = workers === 1 ? [await listen()] : await Promise.all(Array.from({ length: workers }, fork));
  console.log(JSON.stringify({ port }));
}

export function portOf(server: import("node:net").Server): Promise<number> {
  // By default node:http closes a connection after 5 s, which is less than the other servers' turns take.
  Object.assign(server, { keepAliveTimeout: 600_000 });
  return new Promise((resolve) =>
    server.listen(0, "127.0.0.1", () => resolve((server.address() as { port: number }).port)),
  );
}
