// `POST /rpc/NAME`: a typed call, with JSON in and out.

import type { IncomingHttpHeaders } from "node:http";
import { bodyOf, Exchange } from "../../client/calls/pending-call.js";
import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { CommandDescription } from "../../protocol/description.js";
import { printable } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { isPlainName } from "../acl.js";
import { asFailure, Failure, REVOKED } from "../failure.js";
import { JSON_TYPE, type Visit } from "../http/exchange.js";
import type { Caller, Namespace, Namespaces } from "../namespaces.js";
import { Link } from "../upstream/typed-connection.js";
import { relayEvents } from "./event-stream.js";
import { argumentsIn } from "./json-body.js";

const SHARED = encode({ json: true, fresh: true });
const ALONE = encode({ json: true });

const unknownCommand = (name: string): Failure =>
  new Failure(404, "INVALID_COMMAND", `there is no typed command ${printable(name)}`);

function optionsFor({ traceparent, tracestate }: IncomingHttpHeaders, fresh: boolean): Buffer {
  if (traceparent === undefined) return fresh ? SHARED : ALONE;
  return encode({ json: true, fresh, traceparent, tracestate });
}

export function answerCall(visit: Visit, namespaces: Namespaces, caller: Caller, given: string, body: Buffer): void {
  const name = wireName(given);
  const namespace = namespaces.get(caller.namespace);
  if (!isPlainName(name)) throw unknownCommand(given);
  if (namespace === undefined || !namespaces.ruleOf(caller)?.permits(name)) throw REVOKED;
  const link = namespace.links.pick();
  const command = link?.commands.get(name);
  if (link?.shareable && command !== undefined && !command.yields && !command.receives)
    call(visit, link, [name, ...argumentsIn(body, command)]);
  else answerSlowly(visit, namespaces, caller, namespace, given, body).catch(visit.fail);
}

/** For all that needs a new connection, or a question to the upstream first. */
async function answerSlowly(
  visit: Visit,
  namespaces: Namespaces,
  caller: Caller,
  { links, cluster }: Namespace,
  given: string,
  body: Buffer,
): Promise<void> {
  const shared = links.pick() ?? (await links.open());
  const name = wireName(given);
  const command = shared.commands.get(name) ?? (await discover(shared, given));
  if (command.receives)
    throw new Failure(501, "NOT_IMPLEMENTED", `${command.name} reads a stream, which needs a WebSocket and RPC.ITER`);
  const words = [name, ...argumentsIn(body, command)];
  const link = shared.shareable && !command.yields ? shared : await cluster.reach((address) => Link.open(address));
  const release = (): void => void (link === shared || link.close());
  if (visit.over) release();
  else if (command.yields) {
    const options = optionsFor(visit.request.headers, false);
    await relayEvents(visit, link, words, options, namespaces, caller).finally(release);
  } else call(visit, link, words, release);
}

/** Lets the upstream say why a command is not among those that it described. It may also have been allowed since. */
async function discover(link: Link, given: string): Promise<CommandDescription> {
  const unknown = unknownCommand(given);
  if (/^(json$|rpc\.)/i.test(given)) throw unknown;
  // An argument that is not JSON makes sure that nothing runs.
  await link.ask([given, "?"], ALONE).catch((error: unknown) => {
    const { status, code } = asFailure(error) ?? {};
    // ERR is for the built-ins that no call may wrap.
    if (status !== 400) throw status === 404 || code === "ERR" ? unknown : error;
  });
  await link.describe();
  return link.commands.get(wireName(given)) ?? Promise.reject(unknown);
}

function call(visit: Visit, link: Link, words: string[], release?: () => void): void {
  const answer = (reply: RespValue): void => {
    const json = asBuffer((reply as { value: Uint8Array }).value);
    if (!visit.hold(json.length))
      throw new Failure(
        500,
        "REPLY_TOO_LARGE",
        "the call ran, but the gateway has no memory for its reply (--max-memory)",
      );
    // Node sends a string in one piece with the head, and bytes in two.
    visit.send(200, JSON_TYPE, json.length < 1024 ? json.toString() : json);
  };
  const options = optionsFor(visit.request.headers, link.shareable);
  const exchange = new Exchange(words[0], bodyOf(words), options, answer, visit.fail);
  exchange.limit(0, undefined);
  visit.onEnd = () => {
    exchange.giveUp("CANCELLED", "the caller has gone");
    release?.();
  };
  link.channel.send(exchange);
}
