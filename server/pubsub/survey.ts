// PUBSUB: what the subscribers of all workers listen to.

import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply, printable } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import type { Call, Route } from "../call/call.js";
import { parseSyntax, RouteInfo } from "../call/route.js";
import type { Bus, Survey, SurveyAnswer } from "./bus.js";
import { authorize, checkName, mayUseChannel, rethrowUnavailable } from "./checks.js";
import type { Subscriptions } from "./subscriptions.js";

export class SurveyRoute extends RouteInfo implements Route {
  constructor(needsLogin: boolean) {
    // It waits for the bus, which would split a synchronous transaction.
    const traits = { needsLogin, afterCommit: true };
    super(parseSyntax("pubsub subcommand [argument...]"), "CHANNELS [pattern], NUMSUB [channel...] or NUMPAT.", traits);
  }

  execute(call: Call, request: Request): Promise<RespInput> {
    const word = request.text(call.firstArgument);
    const count = request.count - call.firstArgument - 1;
    const names = (arePatterns: boolean): Buffer[] =>
      Array.from({ length: count }, (_, i) => checkName(call, request, call.firstArgument + 1 + i, arePatterns));
    const subcommand = word.toUpperCase();
    if (subcommand === "CHANNELS" && count <= 1) return listChannels(call, names(true));
    if (subcommand === "NUMSUB") return countSubscribers(call, names(false));
    if (subcommand === "NUMPAT" && count === 0) return survey(call, "numpat", []).then(([patterns]) => patterns);
    throw errorReply.plain(`unknown subcommand or wrong number of arguments for 'PUBSUB ${printable(word)}'`);
  }

  write(writer: Writer, result: unknown, { host, runtime }: Call): void {
    const encode = (into: Writer): void => writeResp(into, result as RespInput, host.session.protocol);
    writer.bounded(encode, undefined, runtime.settings.maxReply);
  }
}

function survey({ host }: Call, kind: Survey[0], names: Buffer[]): Promise<SurveyAnswer> {
  const bus = (host as typeof host & { subscriptions: Subscriptions }).subscriptions.bus as Bus;
  return bus.survey([kind, names.map((name) => name.toString("latin1"))]).catch(rethrowUnavailable);
}

/** A channel's name may be a secret, so only the channels that the caller could subscribe to are listed. */
async function listChannels(call: Call, pattern: Buffer[]): Promise<Buffer[]> {
  const allowed: Buffer[] = [];
  for (const name of await survey(call, "channels", pattern)) {
    const channel = Buffer.from(name as string, "latin1");
    if (await mayUseChannel(call, "subscribe", channel)) allowed.push(channel);
  }
  return allowed;
}

async function countSubscribers(call: Call, channels: Buffer[]): Promise<RespInput> {
  for (const channel of channels) await authorize(call, "subscribe", channel);
  const counts = await survey(call, "numsub", channels);
  return channels.flatMap((channel, i) => [channel, counts[i] ?? 0]);
}
