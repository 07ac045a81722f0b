// Bytes on the wire, memory, start-up time, and how they grow with size.

import { setTimeout as delay } from "node:timers/promises";
import { LoadConnections } from "../load.js";
import { ADD, EMOJI, ORDER, type Payload, textOf } from "../payloads.js";
import { cpuSeconds, peakMiB, residentMiB } from "../processes.js";
import type { Readings, Run, Suite } from "../run.js";
import { Target } from "../servers.js";

const total = (pids: number[]): number => pids.reduce((sum, pid) => sum + residentMiB(pid), 0);
const workerOf = (target: Target): number => target.pids.at(-1) as number;

export const footprint: Suite = {
  name: "footprint",
  title: "Footprint",
  method:
    "Start-up is from the spawn to listening, on one core. respack is a primary and one worker, and loads a TypeScript app; the others are one process.",
  shown: ["start-up ms", "idle MiB", "idle worker MiB", "bytes/call"],
  async run(run) {
    const peers = run.peers(["respack", "fastify", "uws", "trpc", "grpc"]);
    const start = peers.map((peer) => ({
      subject: peer,
      async measure(): Promise<Readings> {
        await using target = await Target.start(peer);
        return {
          "start-up ms": target.startMs,
          "idle MiB": total(target.pids),
          "idle worker MiB": residentMiB(workerOf(target)),
        };
      },
    }));
    await run.compare("started", start, { warmUp: 0 });
    for (const peer of peers.filter((each) => each !== "grpc")) {
      await using target = await Target.start(peer);
      for (const payload of [ADD, EMOJI, ORDER]) {
        using load = await LoadConnections.open(target, payload, 0);
        run.record(payload.name, peer, [{ "bytes/call": load.request.length + load.replySize }]);
      }
    }
  },
};

const textPayload = (size: number): Payload => ({
  name: "text",
  route: "text",
  args: [textOf(size)],
  result: textOf(size),
});

/** The same work at one size and at ten times that, each on a new server under a 512 MiB heap. */
async function tenfold(
  run: Run,
  what: string,
  small: number,
  repeats: number,
  open: (target: Target, size: number) => Promise<LoadConnections>,
): Promise<void> {
  for (const size of [small, small * 10]) {
    run.progress(`${what} ${size}`);
    await using target = await Target.start("respack", { heap: 512 });
    {
      using warm = await LoadConnections.open(target, ADD, 20, 4);
      await warm.run(0.5);
    }
    const before = residentMiB(workerOf(target));
    using load = await open(target, size);
    const once = (): Promise<number> => load.run(30, load.connections.length * load.depth);
    await once();
    const readings: Readings[] = [];
    for (let round = 0; round < run.options.rounds; round++) {
      const cpu = cpuSeconds(target.pids);
      for (let i = 0; i < repeats; i++) await once();
      readings.push({
        "CPU ms": ((cpuSeconds(target.pids) - cpu) * 1000) / repeats,
        "added MiB": peakMiB(workerOf(target)) - before,
      });
    }
    run.record(what, size === small ? "1×" : "10×", readings);
  }
}

export const scaling: Suite = {
  name: "scaling",
  title: "Ten times the size",
  method:
    "An echo of 1.5 and 15 MB of text; a pipeline of 20,000 and 200,000 add calls; one add on each of 900 and 9,000 connections, under a 512 MiB heap with a fixed young generation. " +
    "Added memory is the worker's peak over what it had before. Memory of connections and over ten million calls is the worker's resident size.",
  shown: ["CPU ms", "added MiB", "KiB/connection", "MiB"],
  async run(run) {
    await tenfold(run, "argument", 1_500_000, 5, (target, size) => LoadConnections.open(target, textPayload(size), 1));
    await tenfold(run, "pipeline", 20_000, 1, (target, size) => LoadConnections.open(target, ADD, 1, size));
    await tenfold(run, "connections", 900, 3, (target, size) => LoadConnections.open(target, ADD, size));

    run.progress("idle connections");
    await using target = await Target.start("respack");
    {
      // The first few thousand also grow V8's young generation, which is no cost of theirs.
      using first = await LoadConnections.open(target, ADD, 3000);
      await first.run(0.2);
      const before = residentMiB(workerOf(target));
      using more = await LoadConnections.open(target, ADD, 6000);
      await more.run(30, 6000);
      await delay(200);
      run.record("idle connection", "respack", [
        { "KiB/connection": ((residentMiB(workerOf(target)) - before) * 1024) / 6000 },
      ]);
    }

    run.progress("ten million calls");
    await using steady = await Target.start("respack");
    using load = await LoadConnections.open(steady, ADD, 8, 512);
    await load.run(60, 1_000_000);
    run.record("steady load", "after 1 million calls", [{ MiB: residentMiB(workerOf(steady)) }]);
    await load.run(120, 10_000_000);
    run.record("steady load", "after 10 million more", [{ MiB: residentMiB(workerOf(steady)) }]);
  },
};
