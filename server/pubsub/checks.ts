// The refusals that the commands of pub/sub share.

import { errorReply } from "../../protocol/errors.js";
import { LONGEST_GLOB } from "../../protocol/glob.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call } from "../call/call.js";
import type { ChannelAction } from "../define/hooks.js";
import { BusDown } from "./bus.js";

export function checkName(call: Call, request: Request, part: number, pattern: boolean): Buffer {
  const { maxHead } = call.runtime.settings;
  if (pattern && request.length(part) > LONGEST_GLOB) throw errorReply.tooLarge("a pattern", `${LONGEST_GLOB} bytes`);
  if (request.length(part) > maxHead) throw errorReply.tooLarge("a channel's name", `${maxHead} bytes`, "--max-head");
  return request.copyOf(part);
}

export async function mayUseChannel(call: Call, action: ChannelAction, channel: Buffer): Promise<boolean> {
  const { runtime, host, caller } = call;
  const { app } = runtime;
  if (app.authorizeChannel === undefined) return true;
  const ctx = host.session.hookContext(runtime);
  return (await app.authorizeChannel(caller.user, action, channel.toString(), ctx)) === true;
}

export async function authorize(call: Call, action: ChannelAction, channel: Buffer): Promise<void> {
  if (!(await mayUseChannel(call, action, channel)))
    throw call.runtime.dialect.notAllowed("access one of the channels used as arguments");
}

export function rethrowUnavailable(error: unknown): never {
  throw error instanceof BusDown ? errorReply.unavailable(error.reason, error.message) : error;
}
