// A call with one reply.

import { randomUUID } from "node:crypto";
import type { RespValue } from "../../protocol/resp/value.js";
import type { Channel } from "../connections/channel.js";
import type { OutgoingCall } from "../options.js";
import { endTrace, startTrace } from "../tracing.js";
import type { CommandCodec } from "./codec.js";
import { rejection } from "./failure.js";
import { type OnBytes, PendingCall } from "./pending-call.js";
import { type Body, bodyOf } from "./request.js";

/** `body` is given if the arguments have been encoded already. With `keepsKeys`, a call that has no key gets one. */
export function callOnce(
  channel: Channel,
  call: OutgoingCall,
  codec: CommandCodec,
  body?: Body,
  keepsKeys?: boolean,
): Promise<unknown> {
  const trace = startTrace(call);
  let pending: PendingCall | undefined;
  const result = new Promise((resolve) => {
    const onReply = (reply: RespValue): void => resolve(codec.read(reply));
    // V8 makes a function that is assigned straight to a property in the old generation, where it would keep the result alive.
    const onBytes: OnBytes = (bytes, start, end) => resolve(codec.readBytes(bytes, start, end));
    const onError = (error: unknown): void => resolve(rejection(error, call));
    const request = body ?? bodyOf([codec.sentName], call.args, codec);
    pending = new PendingCall(call.command, request, undefined, onReply, onError, onBytes);
    if (keepsKeys) pending.key = { value: randomUUID(), givenBy: "client" };
    try {
      channel.submit(pending, call, trace);
    } catch (error) {
      pending.fail(error as Error);
    }
  });
  if (trace === undefined) return result;
  return result.then(
    (value) => {
      endTrace(trace, pending?.connection?.address);
      return value;
    },
    (error: unknown) => {
      endTrace(trace, pending?.connection?.address, { error });
      throw error;
    },
  );
}
