// The commands that Redis clients need in order to connect.

import { errorReply } from "../../protocol/errors.js";
import { Encoded } from "../call/route.js";
import { Builtin, OK_REPLY, unknownSubcommand, wordsOf } from "./builtin.js";
import { checkClientName, REDIS_VERSION } from "./login.js";

const PONG = new Encoded(Buffer.from("+PONG\r\n"));

export const PING: Builtin = new Builtin(
  "PING [text]",
  "Answers PONG, or the text.",
  { whileSubscribed: true },
  ({ firstArgument }, request, { session }) => {
    const text = request.count > firstArgument ? request.copyOf(firstArgument) : undefined;
    return session.protocol === 2 && session.topicCount > 0 ? ["pong", text ?? ""] : (text ?? PONG);
  },
);

export const ECHO: Builtin = new Builtin("ECHO bytes", "Answers with the bytes.", {}, (call, request) =>
  request.copyOf(call.firstArgument),
);

export const QUIT: Builtin = new Builtin(
  "QUIT",
  "Closes the connection.",
  { barrier: true, inMulti: "run", whileSubscribed: true },
  (_call, _, connection) => {
    connection.finish();
    return OK_REPLY;
  },
);

export const SELECT: Builtin = new Builtin("SELECT index", "Accepts database 0, the only one.", {}, (call, request) => {
  if (request.natural(call.firstArgument) !== 0) throw errorReply.plain("DB index is out of range");
  return OK_REPLY;
});

export const CLIENT: Builtin = new Builtin(
  "CLIENT subcommand [argument...]",
  "SETINFO, SETNAME, GETNAME or ID.",
  {},
  (call, request, { session, runtime }) => {
    const [word, ...rest] = wordsOf(call, request);
    switch (`${word.toUpperCase()} ${rest.length}`) {
      case "SETINFO 2":
        return OK_REPLY;
      case "SETNAME 1":
        session.name = checkClientName(rest[0], runtime.settings.maxHead);
        return OK_REPLY;
      case "GETNAME 0":
        return session.name;
      case "ID 0":
        return session.info.id;
      default:
        throw unknownSubcommand("CLIENT", word);
    }
  },
);

export const CONFIG: Builtin = new Builtin(
  "CONFIG subcommand [argument...]",
  "CONFIG GET answers with nothing.",
  {},
  (call, request) => {
    const [word, ...rest] = wordsOf(call, request);
    if (word.toUpperCase() !== "GET" || rest.length === 0) throw unknownSubcommand("CONFIG", word);
    return new Map();
  },
);

const oneLine = (text: string): string => text.replace(/[\r\n]/g, " ");

export const INFO: Builtin = new Builtin(
  "INFO [section...]",
  "Tells about the server.",
  {},
  (call, request, { owner, session }) => {
    const { hasLogins, load, app } = call.runtime;
    const trusted = call.caller.user !== undefined || !hasLogins;
    const sections: Record<string, Record<string, string | number>> = {
      Server: {
        redis_version: REDIS_VERSION,
        redis_mode: "standalone",
        server_name: "respack",
        ...(trusted && { process_id: process.pid, uptime_in_seconds: Math.floor(process.uptime()) }),
      },
      ...(trusted && { Clients: { connected_clients: owner.size, calls_in_flight: load.inFlight } }),
      Persistence: { loading: 0 },
      Replication: { role: "master" },
    };
    const asked = new Set(wordsOf(call, request).map((word) => word.toLowerCase()));
    const all = asked.size === 0 || asked.has("all") || asked.has("default") || asked.has("everything");
    const added = trusted ? app.info?.(session.hookContext(call.runtime)) : undefined;
    for (const [title, fields] of Object.entries(added ?? {})) sections[title] = { ...sections[title], ...fields };
    const value = Object.entries(sections)
      .filter(([title]) => all || asked.has(title.toLowerCase()))
      .map(([title, fields]) =>
        [`# ${title}`, ...Object.entries(fields).map((field) => field.join(":")), ""].map(oneLine).join("\r\n"),
      )
      .join("\r\n");
    return { type: "verbatim", format: "txt", value };
  },
);
