// The echoes that every peer serves: the demo's schemas, compiled, on the input and on the output.

import { z } from "zod";
import type { EchoRoute } from "../payloads.js";
import { busyAdd } from "./busy.js";

const int = z.compile(z.int());

const order = z.compile(
  z.object({
    id: z.int(),
    customer: z.object({ id: z.int(), name: z.string(), email: z.string(), vip: z.boolean() }),
    lines: z.array(
      z.object({ sku: z.string(), title: z.string(), quantity: z.int(), price: z.number(), tags: z.array(z.string()) }),
    ),
    note: z.string().nullable(),
  }),
);

type Pair = { a: number; b: number };

export interface Work {
  input: z.ZodType;
  output: z.ZodType;
  run(input: never): unknown;
}

const echo = (schema: z.ZodType): Work => ({ input: schema, output: schema, run: (value: unknown) => value });

export const WORK: Record<EchoRoute, Work> = {
  add: {
    input: z.compile(z.object({ a: z.int(), b: z.int() })),
    output: int,
    run: process.env.BENCH_BUSY ? busyAdd : ({ a, b }: Pair) => a + b,
  },
  text: echo(z.string()),
  bytes: echo(z.instanceof(Uint8Array)),
  order: echo(order),
  any: echo(z.unknown()),
};

export const ROUTES: EchoRoute[] = Object.keys(WORK) as EchoRoute[];

export function perform({ input, output, run }: Work, value: unknown): unknown {
  return output.parse(run(input.parse(value) as never));
}

/** For peers that are given the body as bytes. Bytes travel as they are, and anything else as JSON. */
export function answer(route: EchoRoute, body: Buffer): string | Buffer {
  return route === "bytes"
    ? (perform(WORK.bytes, body) as Buffer)
    : JSON.stringify(perform(WORK[route], JSON.parse(body.toString())));
}

export const typeOf = (route: EchoRoute): string =>
  route === "bytes" ? "application/octet-stream" : "application/json";

export const BODY_LIMIT: number = 16 << 20;
