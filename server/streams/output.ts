// Pulls items out of a streaming handler, no faster than they are wanted.

import { performance } from "node:perf_hooks";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Writer } from "../../protocol/bytes/writer.js";
import { LimitError } from "../../protocol/errors.js";
import { writeArrayHeader } from "../../protocol/msgpack/encode.js";
import { type Call, SLICE_MS } from "../call/call.js";
import { Encoded } from "../call/route.js";
import type { TypedRoute } from "../routes/typed.js";

export interface Sink {
  /** Takes an item. Gives a promise if no more are wanted until it settles. */
  push(item: unknown): Promise<void> | undefined;
}

/** The result of a stream whose items have all gone to its cursor. */
const STREAM_END: Encoded = new Encoded(Buffer.alloc(0));

export async function pumpStream(stream: unknown, route: TypedRoute, call: Call, sink: Sink): Promise<Encoded> {
  const items = (await stream) as Partial<AsyncIterable<unknown> & Iterable<unknown>> | undefined;
  if (typeof items !== "object" || !(items?.[Symbol.asyncIterator] ?? items?.[Symbol.iterator])) {
    throw new TypeError("the handler of a command with .yields() must be a generator, or return an iterable");
  }
  let sliceStart = performance.now();
  // Leaving this loop by any way runs the generator's `finally`.
  for await (const item of items as AsyncIterable<unknown>) {
    if (call.done) break;
    let checked = route.check(item);
    if (checked instanceof Promise) checked = await checked;
    if (call.done) break;
    let pause = sink.push(checked);
    // A generator that never really waits would keep the event loop to itself.
    if (pause === undefined && performance.now() - sliceStart > SLICE_MS) pause = nextTurn();
    if (pause !== undefined) {
      await pause;
      if (call.done) break;
      sliceStart = performance.now();
    }
  }
  return STREAM_END;
}

/** Runs a stream that was called plainly, and gives all its items as one array. */
export async function collectStream(stream: unknown, route: TypedRoute, call: Call): Promise<Encoded> {
  const { maxReply } = call.connection.service.settings;
  const items = new Writer();
  let count = 0;
  const push = (item: unknown): undefined => {
    const before = items.bytes.length;
    if (call.json && count > 0) items.text(",");
    route.writeBare(items, item, call.json);
    count++;
    call.hold(items.bytes.length - before);
    if (items.at > maxReply) throw new LimitError("bytes", "the stream is too long for one reply");
  };
  const writeAll = (writer: Writer): void => {
    if (call.json) writer.text("[");
    else writeArrayHeader(writer, count);
    writer.append(items.bytes, 0, items.at);
    if (call.json) writer.text("]");
  };
  try {
    await pumpStream(stream, route, call, { push });
    const reply = new Writer();
    reply.bulk(writeAll, undefined, maxReply);
    return new Encoded(reply.take());
  } catch (error) {
    throw call.connection.service.asReplyFault(error);
  } finally {
    items.release();
  }
}
