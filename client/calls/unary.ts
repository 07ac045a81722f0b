// A call with one reply.

import type { RespValue } from "../../protocol/resp/value.js";
import type { Pool } from "../connections/pool.js";
import type { OutgoingCall } from "../options.js";
import { endTrace, startTrace } from "../tracing.js";
import type { CommandCodec } from "./codec.js";
import { PendingCall } from "./pending-call.js";
import { bodyOf } from "./request.js";

export function callOnce(
  pool: Pool,
  call: OutgoingCall,
  wireName: string | Uint8Array,
  codec: CommandCodec,
): Promise<unknown> {
  const { command } = call;
  const trace = startTrace(command);
  const result = new Promise((resolve, reject) => {
    const onReply = (reply: RespValue): void => resolve(codec.read(reply));
    pool.submit(
      new PendingCall(command, bodyOf([wireName], call.args, codec), undefined, onReply, reject),
      call,
      trace,
    );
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
