// A call with one reply.

import { callError } from "../../protocol/error-line.js";
import { messageOf } from "../../protocol/errors.js";
import { decode } from "../../protocol/msgpack/decode.js";
import { MAX_DEPTH } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import type { Pool } from "../connections/pool.js";
import type { OutgoingCall } from "../options.js";
import { endTrace, startTrace } from "../tracing.js";
import { PendingCall } from "./pending-call.js";
import { bodyOf } from "./request.js";

// These limits admit any reply of the default size. They bound what a broken server can make this process allocate.
const LIMITS = { maxDepth: MAX_DEPTH, maxValues: 2 ** 24 };

export function decodeReply(command: string, reply: RespValue): unknown {
  try {
    if (reply.type === "bulk") return decode(reply.value, LIMITS);
    throw new Error(`it is of type ${reply.type}, not a bulk string`);
  } catch (cause) {
    throw callError(command, "BAD_REPLY", `the reply cannot be read (${messageOf(cause)}); the call may have run`, {
      cause,
    });
  }
}

export function callOnce(pool: Pool, call: OutgoingCall, wireName: string | Uint8Array): Promise<unknown> {
  const { command } = call;
  const trace = startTrace(command);
  const result = new Promise((resolve, reject) => {
    const onReply = (reply: RespValue): void => resolve(decodeReply(command, reply));
    pool.submit(new PendingCall(command, bodyOf([wireName], call.args), undefined, onReply, reject), call, trace);
  });
  if (trace === undefined) return result;
  return result.then(
    (value) => {
      endTrace(trace);
      return value;
    },
    (error: unknown) => {
      endTrace(trace, { error });
      throw error;
    },
  );
}
