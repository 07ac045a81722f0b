// A stream that is started again after its last item, when a deploy or a lost connection has cut it short.

import { performance } from "node:perf_hooks";
import { setTimeout as delay } from "node:timers/promises";
import type { Resume } from "../../protocol/description.js";
import { bareTextOf } from "../../protocol/error-line.js";
import { RpcError } from "../../protocol/errors.js";
import { pauseAfter, STABLE_MS } from "../connections/backoff.js";
import { DEFAULT_RETRIES } from "../connections/balancer.js";
import type { Channel } from "../connections/channel.js";
import type { OutgoingCall } from "../options.js";
import type { CommandCodec } from "./codec.js";
import { streamOf } from "./stream.js";

/** The errors after which a stream that has begun is started again. */
export const isInterruption = (error: unknown): error is RpcError =>
  error instanceof RpcError && ["INTERRUPTED", "CONNECTION_LOST", "UNAVAILABLE", "OVERLOADED"].includes(error.code);

export function resumableStreamOf(
  channel: Channel,
  call: OutgoingCall,
  codec: CommandCodec,
  { argument, field }: Resume,
): AsyncGenerator<unknown, void> {
  const { retries = DEFAULT_RETRIES } = channel.options;
  const args = [...call.args];
  let current: AsyncGenerator<unknown, void> | undefined;
  let hasLeft = false;

  async function* items(): AsyncGenerator<unknown, void> {
    const startedAt = performance.now();
    let hasBegun = false;
    for (let failures = 0; !hasLeft; failures++) {
      const since = performance.now();
      const timeout = call.timeout && Math.max(1, Math.round(call.timeout - (since - startedAt)));
      current = streamOf(channel, { ...call, args: [...args], timeout }, codec, false);
      try {
        for await (const item of current) {
          // It is read first, since the reader may change the item.
          args[argument] = field === undefined ? item : (item as Record<string, unknown>)[field];
          hasBegun = true;
          failures = 0;
          yield item;
        }
        return;
      } catch (error) {
        if (!isInterruption(error) || channel.closing) throw error;
        hasBegun ||= error.mayHaveRun;
        const wasOpen = error.code === "INTERRUPTED" || error.code === "CONNECTION_LOST";
        if (wasOpen && performance.now() - since > STABLE_MS) failures = 0;
        if (!hasBegun) throw error;
        if (failures > retries)
          throw error.mayHaveRun ? error : Object.assign(error, { mayHaveRun: true, message: bareTextOf(error) });
      }
      if (failures > 0) await delay(pauseAfter(failures + 1));
    }
  }

  const generator = items();
  const leave = generator.return.bind(generator);
  // As in `streamOf`, leaving must not wait for an item that may never come.
  generator.return = (value) => {
    hasLeft = true;
    void current?.return();
    return leave(value);
  };
  return generator;
}
