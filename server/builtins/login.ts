// AUTH, HELLO and RESET: who a connection is, and how it speaks.

import { isUtf8 } from "node:buffer";
import { errorReply, printable } from "../../protocol/errors.js";
import { isThenable } from "../../protocol/maybe-async.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput } from "../../protocol/resp/value.js";
import type { Call, CallHost } from "../call/call.js";
import { Encoded } from "../call/route.js";
import type { Connection } from "../connection/connection.js";
import type { ConnectionContext } from "../define/hooks.js";
import { withoutSecrets } from "../runtime/errors.js";
import { Builtin, type BuiltinResult, OK_REPLY, wordsOf } from "./builtin.js";

/** The Redis whose protocol this is. Clients choose features by it. */
export const REDIS_VERSION = "7.0.0";

const TRAITS = { barrier: true, inMulti: "refuse" } as const;

/** Logs in with the password in part `at`, and then gives `reply()`. A failure logs the connection out. */
function logIn(
  connection: Connection,
  call: Call,
  request: Request,
  at: number,
  named: boolean,
  reply: () => BuiltinResult,
): BuiltinResult | Promise<BuiltinResult> {
  const { runtime, session } = connection;
  const password = request.text(at);
  const username = named ? request.text(at - 1) : "default";
  const { needlessPassword } = runtime.dialect;
  if (needlessPassword !== undefined && !runtime.hasLogins && username === "default") {
    if (!named) throw needlessPassword;
    return reply();
  }
  // Two passwords that are not UTF-8 could decode to the same text.
  const readable = isUtf8(request.copyOf(at)) && (!named || isUtf8(request.copyOf(at - 1)));
  session.changeCaller({ user: undefined });
  session.credentials = undefined;

  const countFailure = (): void => {
    runtime.counters.refused("failed_login");
    // A connection that is logged out may not keep its subscriptions, and only closing tells it that they are gone.
    if (++session.failedLogins >= runtime.settings.maxFailedLogins || session.topicCount > 0) connection.finish();
  };
  const onChecked = (user: unknown): BuiltinResult => {
    if (call.done) return null;
    if (!user) {
      countFailure();
      throw runtime.dialect.wrongPassword;
    }
    session.changeCaller({ user });
    session.credentials = { username, password };
    return reply();
  };
  const failed = (error: unknown): never => {
    countFailure();
    throw withoutSecrets(error, [password], "[password]");
  };

  let user: unknown;
  try {
    user = readable && runtime.app.authenticate?.({ username, password }, loginContext(connection));
  } catch (error) {
    failed(error);
  }
  return isThenable(user) ? Promise.resolve(user).then(onChecked, failed) : onChecked(user);
}

export function loginContext({ runtime, session }: CallHost): ConnectionContext {
  const ctx = session.hookContext(runtime);
  return {
    ...ctx,
    get state() {
      session.loginSawState ||= ctx.state !== undefined;
      return ctx.state;
    },
  };
}

export function checkClientName(name: string, maxHead: number): Buffer | null {
  if (name.length > maxHead) throw errorReply.tooLarge("the client's name", `${maxHead} bytes`, "--max-head");
  if (!/^[!-~]*$/.test(name))
    throw errorReply.plain("Client names cannot contain spaces, newlines or special characters.");
  return name === "" ? null : Buffer.alloc(name.length, name, "latin1");
}

export const AUTH: Builtin = new Builtin(
  "AUTH username-or-password [password]",
  "Logs in.",
  TRAITS,
  (call, request, connection) =>
    logIn(connection, call, request, request.count - 1, request.count - call.firstArgument === 2, () => OK_REPLY),
);

export const HELLO: Builtin = new Builtin(
  "HELLO [2|3] [AUTH username password] [SETNAME name]",
  "Chooses the protocol version, and may log in.",
  TRAITS,
  (call, request, connection) => {
    const { session, runtime } = connection;
    const words = wordsOf(call, request);
    const version = words[0] ?? String(session.protocol);
    if (!/^-?\d+$/.test(version)) throw errorReply.plain("Protocol version is not an integer or out of range");
    if (version !== "2" && version !== "3") throw errorReply.protocolVersion;
    if (version === "2" && session.multiplexed)
      throw errorReply.plain("a connection that has used RPC.CALL stays on RESP3 until RESET");
    let passwordAt: number | undefined;
    let { name } = session;
    for (let i = 1; i < words.length; ) {
      const option = words[i].toUpperCase();
      if (option === "AUTH" && i + 2 < words.length) {
        passwordAt = call.firstArgument + i + 2;
        i += 3;
      } else if (option === "SETNAME" && i + 1 < words.length) {
        name = checkClientName(words[i + 1], runtime.settings.maxHead);
        i += 2;
      } else {
        throw errorReply.plain(`Syntax error in HELLO option '${printable(words[i])}'`);
      }
    }
    const greet = (): BuiltinResult => {
      session.protocol = version === "3" ? 3 : 2;
      session.name = name;
      const { protocol: proto, info } = session;
      const facts = {
        server: "respack",
        version: REDIS_VERSION,
        proto,
        id: info.id,
        mode: "standalone",
        role: "master",
        modules: [],
      };
      return new Map<RespInput, RespInput>(Object.entries(facts));
    };
    return passwordAt === undefined ? greet() : logIn(connection, call, request, passwordAt, true, greet);
  },
);

const RESET_REPLY = new Encoded(Buffer.from("+RESET\r\n"));

export const RESET: Builtin = new Builtin(
  "RESET",
  "Makes the connection as good as new.",
  { barrier: true, inMulti: "run", whileSubscribed: true },
  (_call, _, connection) => {
    const { owner, queue, session } = connection;
    connection.abortUnordered(errorReply.cancelled("the connection was reset"));
    queue.closeMulti()?.discard();
    owner.runDisconnectHook(connection);
    session.reset();
    // The hooks run too, or RESET would be a way round whatever `connect` puts into the state.
    owner.runConnectHook(connection);
    return RESET_REPLY;
  },
);
