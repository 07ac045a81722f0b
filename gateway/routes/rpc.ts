// `POST /rpc/NAME`: a typed call, with JSON in and out.

import { isUtf8 } from "node:buffer";
import { ask } from "../../client/calls/ask.js";
import { PendingCall } from "../../client/calls/pending-call.js";
import { bodyOf } from "../../client/calls/request.js";
import type { Channel } from "../../client/connections/channel.js";
import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { CommandDescription } from "../../protocol/description.js";
import { printable } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { isIdempotencyKey, KEY_RULE } from "../../protocol/rpc.js";
import { isPlainName } from "../acl.js";
import { asFailure, badRequest, Failure, REVOKED } from "../failure.js";
import { type HttpExchange, JSON_TYPE } from "../http/exchange.js";
import type { Namespace, Namespaces, Principal } from "../namespaces.js";
import type { Described, TypedUpstream } from "../upstream/typed-upstream.js";
import { EventRelay } from "./event-stream.js";
import { argumentsIn } from "./json-body.js";
import { argumentsInQuery } from "./query.js";

const SHARED = encode({ json: true, fresh: true });
/** The exchange applies the gateway's --timeout. */
const NO_TIMEOUT = { timeout: 0 };
const ALONE = encode({ json: true });

const unknownCommand = (name: string): Failure =>
  new Failure(404, "INVALID_COMMAND", `there is no typed command ${printable(name)}`);

function optionsFor({ options }: Principal, fresh: boolean): Buffer {
  if (options === undefined) return fresh ? SHARED : ALONE;
  return encode({ json: true, fresh, ...options });
}

/** Many HTTP clients send this header with every request, so it is ignored for a command that keeps no keys. */
function keyOf({ request }: HttpExchange, { keepsKeys }: CommandDescription): string | undefined {
  const header = keepsKeys && request.headers["idempotency-key"];
  if (typeof header !== "string") return undefined;
  // curl sends a header's text as UTF-8, and fetch as Latin-1.
  const bytes = Buffer.from(header, "latin1");
  const key = isUtf8(bytes) ? bytes.toString() : header;
  if (isIdempotencyKey(key)) return key;
  throw badRequest(`Idempotency-Key must have ${KEY_RULE}`);
}

/** `body` is the query of a GET request, or the body of a POST. */
export function answerCall(
  exchange: HttpExchange,
  namespaces: Namespaces,
  principal: Principal,
  given: string,
  body: Buffer | URLSearchParams,
): void {
  const name = wireName(given);
  const namespace = namespaces.get(principal.namespace);
  if (!isPlainName(name)) throw unknownCommand(given);
  if (namespace === undefined || !namespaces.ruleOf(principal)?.permits(name)) throw REVOKED;
  const { known } = namespace.typed;
  const command = known?.commands.get(name);
  exchange.statuses = known?.app.statuses;
  if (known?.shareable && command !== undefined && !command.yields && !command.receives && Buffer.isBuffer(body))
    call(
      exchange,
      known.channel,
      [name, ...argumentsIn(body, command)],
      optionsFor(principal, true),
      keyOf(exchange, command),
    );
  else connectAndAnswer(exchange, namespaces, principal, namespace, given, body).catch(exchange.fail);
}

/** Answers a call that first needs a new connection, or a question to the upstream. */
async function connectAndAnswer(
  exchange: HttpExchange,
  namespaces: Namespaces,
  principal: Principal,
  { typed }: Namespace,
  given: string,
  body: Buffer | URLSearchParams,
): Promise<void> {
  const shared = typed.known ?? (await typed.describe());
  const name = wireName(given);
  const command = shared.commands.get(name) ?? (await discover(typed, shared, given));
  exchange.statuses = shared.app.statuses;
  if (!Buffer.isBuffer(body) && !command.eventSource) {
    exchange.headers.push("allow", "POST");
    throw new Failure(
      405,
      "BAD_REQUEST",
      `this route takes POST${command.yields ? ", unless the command has .eventSource()" : ""}`,
    );
  }
  if (command.receives)
    throw new Failure(501, "NOT_IMPLEMENTED", `${command.name} reads a stream, which needs a WebSocket and RPC.ITER`);
  const words = [name, ...(Buffer.isBuffer(body) ? argumentsIn(body, command) : argumentsInQuery(body, command))];
  const key = keyOf(exchange, command);
  const connect = async (): Promise<Channel> => (typed.known ?? (await typed.describe())).channel.pin();
  if (command.yields) {
    const stream = { words, options: optionsFor(principal, false), resume: command.resume, connect };
    return new EventRelay(exchange, stream).run(namespaces, principal);
  }
  const channel = shared.shareable ? shared.channel : await connect();
  const release = (): void => void (shared.shareable || channel.close(0));
  if (exchange.over) release();
  else call(exchange, channel, words, optionsFor(principal, shared.shareable), key, release);
}

/**
 * Asks the upstream about a command that it did not describe. The upstream may refuse the command, or may have allowed
 * it since.
 */
async function discover(typed: TypedUpstream, { channel }: Described, given: string): Promise<CommandDescription> {
  const unknown = unknownCommand(given);
  if (/^(json$|rpc\.)/i.test(given)) throw unknown;
  // An argument that is not JSON makes sure that nothing runs.
  await ask(channel, [given, "?"], ALONE).catch((error: unknown) => {
    const { status, code } = asFailure(error) ?? {};
    // The upstream answers ERR for a built-in that RPC.CALL may not wrap.
    if (status !== 400) throw status === 404 || code === "ERR" ? unknown : error;
  });
  return (await typed.describe()).commands.get(wireName(given)) ?? Promise.reject(unknown);
}

function call(
  exchange: HttpExchange,
  channel: Channel,
  words: string[],
  options: Buffer,
  key: string | undefined,
  release?: () => void,
): void {
  const answer = (reply: RespValue): void => {
    const json = asBuffer((reply as { value: Uint8Array }).value);
    if (!exchange.hold(json.length))
      throw new Failure(
        500,
        "REPLY_TOO_LARGE",
        "the call ran, but the gateway has no memory for its reply (--max-memory)",
      );
    // Node sends a string in the same write as the head, but needs a second write for bytes.
    exchange.send(200, JSON_TYPE, json.length < 1024 ? json.toString() : json);
  };
  const pending = new PendingCall(words[0], bodyOf(words), options, answer, exchange.fail);
  const onEnd = (): void => {
    // If the server has been silent all the while, later calls go elsewhere until it answers a ping.
    if (!pending.done) pending.connection?.timedOut(pending);
    pending.giveUp("CANCELLED", "the caller has gone");
    release?.();
  };
  exchange.onEnd = onEnd;
  channel.submit(pending, key === undefined ? NO_TIMEOUT : { ...NO_TIMEOUT, idempotencyKey: key });
}
