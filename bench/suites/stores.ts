// The key-value store and the queue, beside a redis-server that syncs every write.

import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { RespConnection } from "respack/client";
import { CPU, costOf, type Entrant, type Pace, RATE, type Suite } from "../run.js";
import { exampleApp, Target } from "../servers.js";

/** On the project's disk, since the temporary folder may be in memory, where a sync costs nothing. */
function scratch(): string {
  const parent = fileURLToPath(new URL("../../results", import.meta.url));
  mkdirSync(parent, { recursive: true });
  const folder = mkdtempSync(join(parent, "data-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

// redis-benchmark ends with an error at the first error reply.
function driven(target: Target, perSecond: number, words: string[], subject: string = target.peer): Entrant {
  return {
    subject,
    async measure(seconds) {
      const count = String(Math.ceil(perSecond * seconds));
      const { stdout } = await promisify(execFile)("redis-benchmark", [
        "-h",
        "127.0.0.1",
        "-p",
        String(target.port),
        "-c",
        "50",
        "-r",
        "10000",
        "-n",
        count,
        "--csv",
        ...words,
      ]);
      return { [RATE]: Number(JSON.parse(`[${stdout.trim().split("\n").at(-1)}]`)[1]) };
    },
  };
}

async function puller(target: Target, waiting: number): Promise<Entrant & AsyncDisposable> {
  const connection = await RespConnection.open(target.url);
  const repeat = async (count: number, words: string[]): Promise<unknown[]> => {
    const replies = await connection.pipeline(Array(count).fill(words));
    if (replies.some((reply) => typeof reply !== "string")) throw new Error(`${words[0]} gave a wrong reply.`);
    return replies;
  };
  const push = ["MSG.PUSH.CONSUMER", "c", "payload"];
  await repeat(1, ["CONSUMER.CREATE", "c", "", "0"]);
  for (let left = waiting; left > 0; left -= 5000) await repeat(Math.min(left, 5000), push);
  const measure = async (): Promise<Record<string, number>> => {
    let cpu = 0;
    for (let i = 0; i < 4; i++) {
      await repeat(500, push);
      cpu += (await costOf(target, async () => (await repeat(500, ["MSG.PULL", "c"])).length))[CPU] / 4;
    }
    return { [CPU]: cpu };
  };
  return {
    subject: `respack, ${waiting.toLocaleString("en-US")} waiting`,
    measure,
    [Symbol.asyncDispose]: () => connection.close(),
  };
}

const example = (name: string): Promise<Target> =>
  Target.start("respack", {
    app: exampleApp(name),
    env: { [`${name.toUpperCase()}_DIR`]: scratch(), QUEUE_ACTIVE_SECONDS: "0" },
  });

// By default a round is 30,000 writes, which fill the journal. In a shorter round, the stores might not pay for the write to lmdb.
const PACE: Pace = { scale: 10, warmUp: 3, steadyIn: RATE };

export const stores: Suite = {
  name: "stores",
  title: "The key-value store and the queue",
  method:
    "redis-benchmark with 50 connections over 10,000 keys, against one worker and against redis-server with appendfsync always. A push is MSG.PUSH.TOPIC, or LPUSH.",
  shown: [RATE],
  async run(run) {
    if (run.peers(["redis"]).length === 0) return;
    await using redis = await Target.start("redis", {
      flags: ["--dir", scratch(), "--appendonly", "yes", "--appendfsync", "always"],
    });
    await using kv = await example("kv");
    await using queue = await example("queue");
    await using connection = await RespConnection.open(queue.url);
    await connection.send(["CONSUMER.CREATE", "c", "#", 0]);
    await run.compare(
      "SET",
      [kv, redis].map((target) => driven(target, 20_000, ["SET", "key:__rand_int__", "xxx"])),
      PACE,
    );
    await run.compare(
      "GET",
      [kv, redis].map((target) => driven(target, 30_000, ["GET", "key:__rand_int__"])),
      PACE,
    );
    await run.compare(
      "push",
      [driven(queue, 20_000, ["MSG.PUSH.TOPIC", "t", "xxx"]), driven(redis, 20_000, ["LPUSH", "t", "xxx"])],
      PACE,
    );
  },
};

export const backlog: Suite = {
  name: "backlog",
  title: "A pull, by how many messages wait",
  method: "Pipelined MSG.PULL on one connection. Filling the queue takes a minute or so.",
  shown: [CPU],
  async run(run) {
    await using short = await example("queue");
    await using long = await example("queue");
    run.progress("filling the queues");
    await using few = await puller(short, 1000);
    await using many = await puller(long, 1_000_000);
    for (let i = 0; i < 10; i++) for (const entrant of [few, many]) await entrant.measure(0);
    await run.compare("pull", [few, many]);
  },
};
