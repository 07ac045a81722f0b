// A load that goes through a real client.

import type { Caller, OpenCaller, Server } from "./clients.js";
import { isSameData } from "./http-wires.js";
import type { Load } from "./load.js";
import type { Payload } from "./payloads.js";

/** Comparing an object costs more than some calls do, so only one in this many is compared. */
const OBJECTS_PER_CHECK = 256;

export class Callers implements Load {
  /** Each call's milliseconds in the last run, if they are kept. */
  times: number[] | undefined = undefined;

  private constructor(
    private readonly callers: Caller[],
    private readonly depth: number,
    private readonly expected: unknown,
  ) {}

  /** Keeps `depth` calls in flight on each connection. */
  static async open(
    open: OpenCaller,
    target: Server,
    payload: Payload,
    connections: number,
    depth = 1,
  ): Promise<Callers> {
    const callers: Caller[] = [];
    for (let i = 0; i < connections; i++) callers.push(await open(target, payload));
    return new Callers(callers, depth, payload.result);
  }

  private check(result: unknown, count: number): void {
    const { expected } = this;
    const isChecked = typeof expected !== "object" || count % OBJECTS_PER_CHECK === 0;
    if (isChecked && result !== expected && !isSameData(result, expected))
      throw new Error(`A wrong result came: ${JSON.stringify(result).slice(0, 300)}`);
  }

  async run(seconds: number, timed = false, depth: number = this.depth): Promise<number> {
    const times: number[] = [];
    let calls = 0;
    let going = true;
    setTimeout(() => (going = false), seconds * 1000);
    const loop = async ({ call }: Caller): Promise<void> => {
      while (going) {
        const since = timed ? performance.now() : 0;
        const result = await call();
        if (timed) times.push(performance.now() - since);
        this.check(result, calls++);
      }
    };
    await Promise.all(this.callers.flatMap((caller) => Array.from({ length: depth }, () => loop(caller))));
    this.times = times;
    return calls;
  }

  /** Calls at a fixed rate whatever comes back, and keeps each call's time from when it was due. */
  runAtRate(seconds: number, perSecond: number): Promise<number> {
    const total = Math.ceil(seconds * perSecond);
    const times: number[] = [];
    const start = performance.now();
    this.times = times;
    return new Promise((resolve, reject) => {
      const send = async (due: number): Promise<void> => {
        const result = await this.callers[0].call();
        times.push(performance.now() - due);
        this.check(result, times.length - 1);
        if (times.length === total) resolve(total);
      };
      let sent = 0;
      const dueAt = (): number => start + (sent * 1000) / perSecond;
      // A timer is no finer than a millisecond, so this spins through the event loop instead.
      const spin = (): void => {
        for (const now = performance.now(); sent < total && dueAt() <= now; sent++) send(dueAt()).catch(reject);
        if (sent < total) setImmediate(spin);
      };
      spin();
    });
  }

  [Symbol.dispose](): void {
    for (const caller of this.callers) caller.close();
  }
}
