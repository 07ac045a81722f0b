// The whole call, client included, beside the last release and beside Fastify with undici.

import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import type { ClientJob, Round, RoundResult } from "../client-process.js";
import { GET, isService, LIST, ORDER, type Payload, SAVE } from "../payloads.js";
import { Child, cpuSeconds } from "../processes.js";
import { builtRelease, RELEASE } from "../release.js";
import { CLIENT_CPU, CPU, type Entrant, plural, RATE, type Suite, WHOLE_CPU } from "../run.js";
import { carries, NODE, SERVICE_APP, startEach, type Target } from "../servers.js";
import { P50, P99 } from "./latency.js";

const COLLECTING = "client's time in collection %";
const CLIENT_PROCESS = fileURLToPath(new URL("../client-process.js", import.meta.url));

class ClientProcess {
  private readonly child: Child;
  private readonly lines: AsyncIterator<string>;

  constructor(
    private readonly target: Target,
    payload: Payload,
  ) {
    const { peer, port, setup } = target;
    const job: ClientJob = { peer, port, payload: payload.name, root: setup.root };
    this.child = new Child([...NODE, CLIENT_PROCESS, JSON.stringify(job)], {}, "load");
    this.lines = createInterface({ input: this.child.process.stdout as NodeJS.ReadableStream })[Symbol.asyncIterator]();
  }

  /** The first answer says only that the client has connected. */
  async answer(): Promise<RoundResult> {
    const { done, value } = await this.lines.next();
    if (done) throw new Error(`The client of ${this.target.peer} has ended.`);
    return JSON.parse(value);
  }

  private play(round: Round): Promise<RoundResult> {
    this.child.process.stdin?.write(`${JSON.stringify(round)}\n`);
    return this.answer();
  }

  entrant(callers: number): Entrant {
    const { peer, setup, pids } = this.target;
    return {
      subject: setup.root === undefined ? peer : `respack ${RELEASE.version}`,
      measure: async (seconds) => {
        // Reopening connections that a server has closed is not counted, nor is filling the caches that the others have emptied.
        await this.play({ seconds: seconds / 10, callers });
        const before = cpuSeconds(pids);
        const { calls, ms, cpuMs, collectingMs, p50Ms, p99Ms } = await this.play({ seconds, callers });
        const server = ((cpuSeconds(pids) - before) * 1e6) / calls;
        const client = (cpuMs * 1000) / calls;
        return {
          [WHOLE_CPU]: server + client,
          [CPU]: server,
          [CLIENT_CPU]: client,
          [P50]: p50Ms * 1000,
          [P99]: p99Ms * 1000,
          [RATE]: (calls * 1000) / ms,
          [COLLECTING]: (collectingMs * 100) / cpuMs,
        };
      },
    };
  }

  stop(): Promise<void> {
    return this.child.stop();
  }
}

export const release: Suite = {
  name: "release",
  title: "Whole calls beside the last release",
  method:
    `The echo, which is called order here, and the service's calls. Release ${RELEASE.version} is built from the commit ${RELEASE.commit}, and serves the same apps to its own client. ` +
    "Each client is warm and long-lived, and has a process of its own. Its time in collection is a share of its CPU time.",
  shown: [WHOLE_CPU, P50, P99, CPU, CLIENT_CPU, COLLECTING],
  ratiosIn: [WHOLE_CPU, P50, P99],
  async run(run) {
    const root = builtRelease();
    const peers = run.peers(["respack", "fastify"], ["uws", "express", "http", "trpc", "orpc", "connect", "grpc"]);
    for (const payload of run.options.payloads ?? [ORDER, GET, LIST, SAVE]) {
      const app = isService(payload) ? SERVICE_APP : undefined;
      const others = peers.slice(1).filter((peer) => carries(peer, payload));
      await using targets = await startEach([
        ["respack", { app }],
        ["respack", { app, root }],
        ...others.map((peer) => [peer, {}] as const),
      ]);
      const clients = targets.map((target) => new ClientProcess(target, payload));
      await Promise.all(clients.map((client) => client.answer()));
      for (const count of run.options.connections ?? (payload === LIST || payload === SAVE ? [100] : [100, 1])) {
        const entrants = clients.map((client) => client.entrant(count));
        for (const { measure } of entrants) await measure(run.options.duration * 12);
        const pace = { scale: 4, warmUp: "settle", steadyIn: WHOLE_CPU } as const;
        await run.compare(`${payload.name}, ${plural(count, "caller")}`, entrants, pace);
      }
      await Promise.all(clients.map((client) => client.stop()));
    }
  },
};
