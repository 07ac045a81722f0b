// Pulls items out of a streaming handler, no faster than they are wanted.

import { performance } from "node:perf_hooks";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Writer } from "../../protocol/bytes/writer.js";
import { LimitError } from "../../protocol/errors.js";
import { isThenable } from "../../protocol/maybe-async.js";
import { writeArrayHeader } from "../../protocol/msgpack/encode.js";
import type { Call, CallStream } from "../call/call.js";
import { Encoded } from "../call/route.js";
import { asReplyFault } from "../runtime/errors.js";
import { SLICE_MS } from "../runtime/load.js";
import type { JsonMode } from "../validation/json-arguments.js";
import { type Source, sourceOf } from "./source.js";

/** Validates and encodes the items of one command. */
export interface ItemCodec {
  /** Gives the validated item, or a native promise of it. */
  check(item: unknown): unknown;
  /** Writes an item as a bulk string. */
  write(writer: Writer, item: unknown, json: JsonMode): void;
  /** Writes an item without a bulk string around it. */
  writeBare(writer: Writer, item: unknown, json: JsonMode): void;
}

/** The result of a stream whose items have all gone to its cursor. */
const STREAM_END: Encoded = new Encoded(Buffer.alloc(0));

/** Sends the items to the call's cursor. A call without a cursor gets them all as one array. */
export function runStream(stream: unknown, codec: ItemCodec, call: Call): Promise<Encoded> {
  return call.stream ? pump(stream, codec, call, call.stream) : collect(stream, codec, call);
}

type Sink = Pick<CallStream, "push">;

async function pump(stream: unknown, codec: ItemCodec, call: Call, sink: Sink): Promise<Encoded> {
  const source = sourceOf(await stream);
  const closedEarly = new Promise((resolve) => {
    call.asyncState().onAbort = () => resolve(source.close());
  });
  await Promise.race([moveItems(source, codec, call, sink), closedEarly]);
  return STREAM_END;
}

async function moveItems(source: Source, codec: ItemCodec, call: Call, sink: Sink): Promise<void> {
  let sliceStart = performance.now();
  while (!call.done) {
    const { done, value: item } = await source.next();
    if (done) return;
    if (call.done) break;
    try {
      let checked = codec.check(isThenable(item) ? await item : item);
      if (checked instanceof Promise) checked = await checked;
      if (call.done) break;
      let pause = sink.push(checked);
      // A generator that never really waits would keep the event loop to itself.
      if (pause === undefined && performance.now() - sliceStart > SLICE_MS) pause = nextTurn();
      if (pause === undefined) continue;
      await pause;
      sliceStart = performance.now();
    } catch (error) {
      // The item's error is the one to tell, whatever closing throws.
      await source.close().catch(() => {});
      throw error;
    }
  }
  await source.close();
}

async function collect(stream: unknown, codec: ItemCodec, call: Call): Promise<Encoded> {
  const { maxReply } = call.runtime.settings;
  const items = new Writer();
  let count = 0;
  const push = (item: unknown): undefined => {
    const before = items.bytes.length;
    if (call.json && count > 0) items.text(",");
    codec.writeBare(items, item, call.json);
    count++;
    call.asyncState().account.add(items.bytes.length - before);
    if (items.at > maxReply) throw new LimitError("bytes", "the stream is too long for one reply");
  };
  const writeAll = (writer: Writer): void => {
    if (call.json) writer.text("[");
    else writeArrayHeader(writer, count);
    writer.append(items.bytes, 0, items.at);
    if (call.json) writer.text("]");
  };
  try {
    await pump(stream, codec, call, { push });
    const reply = new Writer();
    reply.bulk(writeAll, undefined, maxReply);
    return new Encoded(reply.take());
  } catch (error) {
    throw asReplyFault(error, maxReply);
  } finally {
    items.release();
  }
}
