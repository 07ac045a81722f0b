// The built-ins with which any Redis client drives a stream.

import { errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call } from "../call/call.js";
import { schedule } from "../call/schedule.js";
import type { TypedRoute } from "../routes/typed.js";
import { type Cursor, PATIENCE_MS } from "../streams/cursor.js";
import type { Cursors } from "../streams/cursors.js";
import type { StreamInput } from "../streams/input.js";
import { Builtin, type BuiltinResult, OK_REPLY } from "./builtin.js";

const TRAITS = { inMulti: "refuse", mayBeMultiplexed: true, timeout: 0 } as const;
const DEFAULT_COUNT = 100;
const MOST_COUNT = 100_000;

function cursorOf(call: Call, request: Request, cursors: Cursors): Cursor {
  const id = request.natural(call.firstArgument);
  const cursor = cursors.get(id);
  if (cursor === undefined) {
    if (cursors.interruptedElsewhere.has(id)) throw errorReply.interrupted;
    throw errorReply.plain(
      "no such cursor on this connection: its stream has ended, or was not used in time (--cursor-timeout)",
    );
  }
  cursor.touch();
  return cursor;
}

function inputOf(cursor: Cursor): StreamInput {
  if (cursor.input === undefined) throw errorReply.plain(`${cursor.route.name} receives no stream`);
  return cursor.input;
}

export const RPC_ITER: Builtin = new Builtin(
  "RPC.ITER command [argument...]",
  "Starts a stream, and answers with its cursor.",
  { ...TRAITS, wraps: "cursor" },
  (call, request, { cursors }) => {
    const cursor = cursors.open(call, call.inner as TypedRoute);
    schedule(cursor.call, request, "nested");
    const failure = cursor.outcome;
    if (!failure) return cursor.id;
    cursor.stop(failure);
    throw failure;
  },
);

function fetchItems(
  call: Call,
  request: Request,
  cursors: Cursors,
  least: number,
  maxWaitMs: number,
): BuiltinResult | Promise<BuiltinResult> {
  const count = request.count > call.firstArgument + 1 ? request.natural(call.firstArgument + 1) : DEFAULT_COUNT;
  if (count < least) throw errorReply.plain(`the count must be a whole number, from ${least} up`);
  const cursor = cursorOf(call, request, cursors);
  return count === 0 ? null : cursor.next(call, Math.min(count, MOST_COUNT), maxWaitMs);
}

export const RPC_NEXT: Builtin = new Builtin(
  "RPC.NEXT cursor [count]",
  "Fetches a stream's next items.",
  TRAITS,
  (call, request, { cursors }) => fetchItems(call, request, cursors, 1, PATIENCE_MS),
);

export const RPC_POLL: Builtin = new Builtin(
  "RPC.POLL cursor [count]",
  "Fetches the items that are ready. With 0, keeps the cursor alive.",
  TRAITS,
  (call, request, { cursors }) => fetchItems(call, request, cursors, 0, 1),
);

export const RPC_SEND: Builtin = new Builtin(
  "RPC.SEND cursor value [value...]",
  "Feeds a stream, and says how many values it took.",
  { ...TRAITS, feedsStream: true },
  (call, request, { cursors }) => {
    const cursor = cursorOf(call, request, cursors);
    // A client that is told the error stops reading, so the error must not overtake the items that came before it.
    if (cursor.outcome && !cursor.hasItems) throw cursor.outcome;
    return inputOf(cursor).send(call, request, call.firstArgument + 1, PATIENCE_MS);
  },
);

export const RPC_END: Builtin = new Builtin(
  "RPC.END cursor",
  "Ends a stream's input.",
  TRAITS,
  (call, request, { cursors }) => {
    inputOf(cursorOf(call, request, cursors)).finish();
    return OK_REPLY;
  },
);

export const RPC_STOP: Builtin = new Builtin(
  "RPC.STOP cursor",
  "Ends a stream early.",
  TRAITS,
  (call, request, { cursors }) => {
    cursors.get(request.natural(call.firstArgument))?.stop(errorReply.cancelled("the caller stopped the stream"));
    return OK_REPLY;
  },
);
