// Real clients, as a program would use them.

import { isDeepStrictEqual } from "node:util";
import { credentials } from "@grpc/grpc-js";
import { Redis } from "ioredis";
import { close, connect } from "respack/client";
import type { Load } from "./load.js";
import { COMMANDS, type Payload } from "./payloads.js";
import { Bench, GRPC_OPTIONS } from "./peers/grpc-service.js";
import type { Target } from "./servers.js";
import { packr } from "./wires.js";

/** One connection's way to make the call. */
export interface Caller {
  call(): Promise<unknown>;
  expected: unknown;
  close(): unknown;
}

export type OpenCaller = (target: Target, payload: Payload) => Promise<Caller>;

export const ownCaller: OpenCaller = async (target, { route, args, result }) => {
  const client = await connect(target.url);
  const method = client[COMMANDS[route]];
  return { call: () => method(...args), expected: result, close: () => close(client) };
};

/** With `autoPipelining`, calls of one tick share a write, which is ioredis at its best when many are in flight. */
export const ioredisCaller =
  (autoPipelining: boolean): OpenCaller =>
  async (target, { route, args, result }) => {
    const redis = new Redis(target.url, {
      lazyConnect: true,
      enableAutoPipelining: autoPipelining,
      maxRetriesPerRequest: 0,
    });
    await redis.connect();
    const call = async (): Promise<unknown> =>
      packr.unpack((await redis.callBuffer(COMMANDS[route], ...args.map((arg) => packr.pack(arg)))) as Buffer);
    return { call, expected: result, close: () => redis.disconnect() };
  };

export const grpcClient = (target: Target): InstanceType<typeof Bench> =>
  new Bench(`127.0.0.1:${target.port}`, credentials.createInsecure(), GRPC_OPTIONS);

export const grpcCaller: OpenCaller = async (target, { route, args, result }) => {
  const client = grpcClient(target);
  const request = route === "add" ? { a: args[0], b: args[1] } : route === "order" ? args[0] : { value: args[0] };
  const call = (): Promise<unknown> =>
    new Promise((resolve, reject) => {
      client[route](request, (error: Error | null, reply: { value: unknown }) => {
        if (error) reject(error);
        else resolve(route === "order" ? { note: null, ...reply } : reply.value);
      });
    });
  return { call, expected: result, close: () => client.close() };
};

export class Callers implements Load {
  /** Each call's milliseconds in the last run, if they are kept. */
  times: number[] | undefined = undefined;

  private constructor(
    private readonly callers: Caller[],
    private readonly depth: number,
  ) {}

  /** Keeps `depth` calls in flight on each connection. */
  static async open(
    open: OpenCaller,
    target: Target,
    payload: Payload,
    connections: number,
    depth = 1,
  ): Promise<Callers> {
    const callers: Caller[] = [];
    for (let i = 0; i < connections; i++) callers.push(await open(target, payload));
    return new Callers(callers, depth);
  }

  async run(seconds: number, timed = false): Promise<number> {
    const times: number[] = [];
    let calls = 0;
    let going = true;
    setTimeout(() => (going = false), seconds * 1000);
    const loop = async ({ call, expected }: Caller): Promise<void> => {
      while (going) {
        const since = timed ? performance.now() : 0;
        const result = await call();
        if (timed) times.push(performance.now() - since);
        if (result !== expected && !isDeepStrictEqual(result, expected))
          throw new Error(`A wrong result came: ${JSON.stringify(result).slice(0, 300)}`);
        calls++;
      }
    };
    await Promise.all(this.callers.flatMap((caller) => Array.from({ length: this.depth }, () => loop(caller))));
    this.times = times;
    return calls;
  }

  [Symbol.dispose](): void {
    for (const caller of this.callers) caller.close();
  }
}
