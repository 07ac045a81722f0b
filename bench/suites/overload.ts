// How much a server answers in time, as it is offered more and more.

import { setTimeout as delay } from "node:timers/promises";
import { close, connect } from "respack/client";
import { Pool } from "undici";
import { type Caller, grpcClient } from "../clients.js";
import type { Readings, Suite } from "../run.js";
import { BUSY_APP, type Peer, Target } from "../servers.js";

export const GOODPUT = "answered in time, calls/s";

const TIMEOUT_MS = 250;
const OFFERED_PER_SECOND = [500, 1000, 2000, 4000];
/** Each client has its own way to give a call up, and so to tell its server. */
const CLIENTS: Partial<Record<Peer, (target: Target) => Promise<Caller>>> = {
  async respack(target) {
    const client = await connect(target.url, { timeout: TIMEOUT_MS });
    return { call: () => client.add(1, 2), close: () => close(client, { timeout: 0 }) };
  },
  async fastify({ port }) {
    const pool = new Pool(`http://127.0.0.1:${port}`, { connections: 256 });
    const request = {
      path: "/add",
      method: "POST",
      headers: { "content-type": "application/json" },
      body: '{"a":1,"b":2}',
    } as const;
    return {
      call: async () => (await pool.request({ ...request, signal: AbortSignal.timeout(TIMEOUT_MS) })).body.json(),
      close: () => pool.destroy(),
    };
  },
  async grpc(target) {
    const client = grpcClient(target);
    const call = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        client.add(
          { a: 1, b: 2 },
          { deadline: Date.now() + TIMEOUT_MS },
          (error: Error | null, reply: { value: number }) => (error ? reject(error) : resolve(reply.value)),
        );
      });
    return { call, close: () => client.close() };
  },
};

/** Makes calls at a fixed rate whatever comes back, and counts the right results that came in time. */
async function offer({ call }: Caller, perSecond: number, seconds: number): Promise<number> {
  const calls: Promise<boolean>[] = [];
  const start = performance.now();
  while (calls.length < perSecond * seconds) {
    const due = start + (calls.length * 1000) / perSecond;
    if (due > performance.now()) await delay(1);
    else
      calls.push(
        call().then(
          (result) => result === 3 && performance.now() - due <= TIMEOUT_MS,
          () => false,
        ),
      );
  }
  return (await Promise.all(calls)).filter(Boolean).length;
}

export const overload: Suite = {
  name: "overload",
  title: "Overload",
  method:
    `One worker, a handler that computes for 1 ms, and calls at a fixed rate with a timeout of ${TIMEOUT_MS} ms, so at most 1,000 calls a second can be served. ` +
    "Every server has its default settings, and is new for each round. The first third of the load is not counted.",
  shown: [GOODPUT],
  async run(run) {
    for (const perSecond of OFFERED_PER_SECOND) {
      const entrants = run.peers(["respack", "fastify", "grpc"]).map((peer) => ({
        subject: peer,
        async measure(seconds: number): Promise<Readings> {
          await using target = await Target.start(peer, {
            app: BUSY_APP,
            env: { BENCH_BUSY: "1" },
            flags: ["--drain-timeout", "1ms"],
          });
          const caller = (await CLIENTS[peer]?.(target)) as Caller;
          await offer(caller, 500, seconds / 4);
          const [, answered] = await Promise.all([
            offer(caller, perSecond, seconds / 2),
            delay(seconds * 500).then(() => offer(caller, perSecond, seconds)),
          ]);
          await caller.close();
          return { [GOODPUT]: answered / seconds };
        },
      }));
      await run.compare(`${perSecond.toLocaleString("en-US")} offered`, entrants, { scale: 40 / 3, warmUp: 0 });
    }
  },
};
