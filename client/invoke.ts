// The way from a method call, through the interceptors, to a call with one reply or to a stream.

import { performance } from "node:perf_hooks";
import type { CommandCodec } from "./calls/codec.js";
import { rejection } from "./calls/failure.js";
import { type Body, bodyOf } from "./calls/request.js";
import { resumableStreamOf } from "./calls/resumable-stream.js";
import { streamOf } from "./calls/stream.js";
import { primed } from "./calls/stream-input.js";
import { callOnce } from "./calls/unary.js";
import type { Channel } from "./connections/channel.js";
import { ignore } from "./ignore.js";
import { type CallOptions, checkNumber, type Interceptor, type OutgoingCall } from "./options.js";

const NO_INTERCEPTORS: readonly Interceptor[] = [];

export function invoke(channel: Channel, options: CallOptions, codec: CommandCodec, args: unknown[]): unknown {
  const traits = channel.commands.get(codec.wireName);
  const chain = channel.options.interceptors ?? NO_INTERCEPTORS;
  const { timeout, signal, metadata, parent } = options;
  const mayReceive = traits?.receives ?? !channel.hasConnected;
  const given = mayReceive && args.length > 0 ? [primed(args[0]), ...args.slice(1)] : args;
  const call: OutgoingCall = { command: codec.command, args: given, timeout, signal, metadata, parent };
  if (options.idempotencyKey !== undefined) call.idempotencyKey = options.idempotencyKey;
  if (traits !== undefined && chain.length === 0) return send(channel, call, codec);
  const last = (final: OutgoingCall): unknown =>
    (channel.hasConnected ? send : sendOnceConnected)(channel, final, codec);
  if (traits?.yields) return eachOf(() => intercept(chain, call, last));
  const result = (chain.length === 0 ? last(call) : intercept(chain, call, last)) as Promise<unknown>;
  return traits === undefined ? alsoIterable(result) : result;
}

function send(channel: Channel, call: OutgoingCall, codec: CommandCodec, body?: Body): unknown {
  const traits = channel.commands.get(codec.wireName);
  if (traits?.resume) return resumableStreamOf(channel, call, codec, traits.resume);
  if (traits?.yields) return streamOf(channel, call, codec, traits.receives);
  if (traits?.receives) return onlyItemOf(streamOf(channel, call, codec, true));
  return callOnce(channel, call, codec, body, traits?.keepsKeys);
}

/** A lazy client learns which commands are streams only from its first connection. */
async function sendOnceConnected(channel: Channel, call: OutgoingCall, codec: CommandCodec): Promise<unknown> {
  const since = performance.now();
  let body: Body | undefined;
  try {
    // The caller may change the arguments while the call waits.
    body = bodyOf([codec.sentName], call.args);
  } catch {
    // They are a stream's input, or the error is thrown again below.
  }
  await channel.firstConnection(call).catch((error: unknown) => rejection(error, call));
  const traits = channel.commands.get(codec.wireName);
  const timeout = call.timeout ?? (traits?.yields || traits?.receives ? undefined : channel.options.timeout);
  const left = timeout && Math.max(1, Math.round(timeout - (performance.now() - since)));
  return send(channel, { ...call, timeout: left }, codec, body);
}

function intercept(
  chain: readonly Interceptor[],
  call: OutgoingCall,
  last: (call: OutgoingCall) => unknown,
): Promise<unknown> {
  const step = async (index: number, current: OutgoingCall): Promise<unknown> => {
    if (index < chain.length) return chain[index](current, (changed) => step(index + 1, changed ?? current));
    checkNumber("timeout", current.timeout, 0);
    return last(current);
  };
  return step(0, call);
}

async function* eachOf(items: () => Promise<unknown>): AsyncGenerator<unknown, void> {
  yield* (await items()) as AsyncIterable<unknown>;
}

async function onlyItemOf(stream: AsyncIterable<unknown>): Promise<unknown> {
  let result: unknown = null;
  for await (const item of stream) result = item;
  return result;
}

/**
 * Makes a call's promise iterable too, because a command that the server did not list may be a stream. A stream that is
 * called without RPC.ITER answers with all its items, or with an error.
 */
function alsoIterable(result: Promise<unknown>): unknown {
  let items: AsyncGenerator<unknown, void> | undefined;
  const iterate = (): AsyncGenerator<unknown, void> => {
    result.catch(ignore);
    items ??= eachOf(() => result);
    return items;
  };
  return Object.assign(result, {
    [Symbol.asyncIterator]: iterate,
    next: () => iterate().next(),
    return: () => iterate().return(),
  });
}
