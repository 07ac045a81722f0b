// The commands that Redis clients need in order to connect, and the list of all built-ins.

import { errorReply } from "../../protocol/errors.js";
import { abort } from "../call/dispatch.js";
import { Encoded, type Route } from "../call/route.js";
import type { Connection } from "../connection/connection.js";
import { DISCARD, EXEC, MULTI } from "../connection/multi.js";
import { Builtin, OK_REPLY, unknownSubcommand, wordsOf } from "./builtin.js";
import { COMMAND, RPC_DESCRIBE } from "./describe.js";
import { AUTH, checkClientName, HELLO, REDIS_VERSION, RESET } from "./login.js";
import { RPC_END, RPC_ITER, RPC_NEXT, RPC_POLL, RPC_SEND, RPC_STOP } from "./streams.js";

export { RPC_ITER };

const PONG = new Encoded(Buffer.from("+PONG\r\n"));
const NO_REPLY = new Encoded(Buffer.alloc(0));

// Admission steps inside these two, so they never run.
const wrapper = (syntax: string, summary: string): Builtin =>
  new Builtin(syntax, summary, { inMulti: "refuse" }, () => null);
export const JSON_WRAPPER: Builtin = wrapper(
  "JSON command [argument...]",
  "Calls a command with JSON arguments, and answers in JSON.",
);
export const RPC_CALL: Builtin = wrapper(
  "RPC.CALL id options command [argument...]",
  "Runs a call at once, and answers by a push frame.",
);

const RPC_CANCEL = new Builtin(
  "RPC.CANCEL id",
  "Cancels an RPC.CALL. Only that call is answered.",
  { inMulti: "refuse" },
  (call, request) => {
    const target = call.connection.order.findTagged(request.natural(call.firstArgument));
    if (target !== undefined) abort(target, errorReply.cancelled("the caller cancelled the call"));
    return call.id < 0 ? NO_REPLY : OK_REPLY;
  },
);

const PING = new Builtin("PING [text]", "Answers PONG, or the text.", {}, ({ connection, firstArgument }, request) => {
  const text = request.count > firstArgument ? request.copyOf(firstArgument) : undefined;
  return connection.protocol === 2 && connection.topics?.size ? ["pong", text ?? ""] : (text ?? PONG);
});

const ECHO = new Builtin("ECHO bytes", "Answers with the bytes.", {}, (call, request) =>
  request.copyOf(call.firstArgument),
);

const QUIT = new Builtin("QUIT", "Closes the connection.", { barrier: true, inMulti: "run" }, (call) => {
  call.connection.finish();
  return OK_REPLY;
});

const SELECT = new Builtin("SELECT index", "Accepts database 0, the only one.", {}, (call, request) => {
  if (request.natural(call.firstArgument) !== 0) throw errorReply.plain("DB index is out of range");
  return OK_REPLY;
});

const CLIENT = new Builtin(
  "CLIENT subcommand [argument...]",
  "SETINFO, SETNAME, GETNAME or ID.",
  {},
  (call, request) => {
    const { connection } = call;
    const [word, ...rest] = wordsOf(call, request);
    switch (`${word.toUpperCase()} ${rest.length}`) {
      case "SETINFO 2":
        return OK_REPLY;
      case "SETNAME 1":
        connection.name = checkClientName(rest[0], connection);
        return OK_REPLY;
      case "GETNAME 0":
        return connection.name;
      case "ID 0":
        return connection.info.id;
      default:
        throw unknownSubcommand("CLIENT", word);
    }
  },
);

const CONFIG = new Builtin(
  "CONFIG subcommand [argument...]",
  "CONFIG GET answers with nothing.",
  {},
  (call, request) => {
    const [word, ...rest] = wordsOf(call, request);
    if (word.toUpperCase() !== "GET" || rest.length === 0) throw unknownSubcommand("CONFIG", word);
    return new Map();
  },
);

const INFO = new Builtin("INFO [section...]", "Tells about the server.", {}, (call, request) => {
  const { service } = call.connection;
  const trusted = call.user !== undefined || !service.hasLogins;
  const sections: Record<string, Record<string, string | number>> = {
    Server: {
      redis_version: REDIS_VERSION,
      redis_mode: "standalone",
      server_name: "respack",
      ...(trusted && { process_id: process.pid, uptime_in_seconds: Math.floor(process.uptime()) }),
    },
    ...(trusted && { Clients: { connected_clients: service.connections.size, calls_in_flight: service.inFlight } }),
    Persistence: { loading: 0 },
    Replication: { role: "master" },
  };
  const asked = new Set(wordsOf(call, request).map((word) => word.toLowerCase()));
  const all = asked.size === 0 || asked.has("all") || asked.has("default") || asked.has("everything");
  const value = Object.entries(sections)
    .filter(([title]) => all || asked.has(title.toLowerCase()))
    .map(([title, fields]) =>
      [`# ${title}`, ...Object.entries(fields).map((field) => field.join(":")), ""].join("\r\n"),
    )
    .join("\r\n");
  return { type: "verbatim", format: "txt", value };
});

export const BUILTINS: readonly Builtin[] = [
  ...[HELLO, AUTH, RESET, PING, ECHO, QUIT, INFO, SELECT, CLIENT, CONFIG, COMMAND, MULTI, EXEC, DISCARD, JSON_WRAPPER],
  ...[RPC_DESCRIBE, RPC_CALL, RPC_CANCEL, RPC_ITER, RPC_NEXT, RPC_POLL, RPC_SEND, RPC_END, RPC_STOP],
];

/** Whether a built-in carries input for a stream that was permitted, and so may be as large as a call. */
export function takesStreamPart(route: Route, connection: Connection): boolean {
  return route === RPC_SEND && Boolean(connection.cursors?.size);
}
