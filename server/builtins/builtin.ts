// The form of a built-in command: plain bytes in, any RESP value out.

import type { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorReply, errorReply, printable } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import type { Call, Route } from "../call/call.js";
import { Encoded, parseSyntax, RouteInfo, type RouteTraits } from "../call/route.js";
import type { Connection } from "../connection/connection.js";

export type BuiltinResult = RespInput | Encoded;
/** Built-ins are the commands that act on the connection, so they alone are given all of it. */
type Run = (call: Call, request: Request, connection: Connection) => BuiltinResult | Promise<BuiltinResult>;

export const OK_REPLY: Encoded = new Encoded(Buffer.from("+OK\r\n"));

export class Builtin extends RouteInfo implements Route {
  constructor(
    syntax: string,
    summary: string,
    traits: Partial<RouteTraits>,
    private readonly run: Run,
  ) {
    super(parseSyntax(syntax), summary, { ...traits, builtin: true });
  }

  execute(call: Call, request: Request): unknown {
    return this.run(call, request, call.host as Connection);
  }

  write(writer: Writer, result: unknown, call: Call): void {
    writeResp(writer, result as RespInput, call.host.session.protocol);
  }
}

/** The call's arguments as text. */
export function wordsOf(call: Call, request: Request): string[] {
  return Array.from({ length: request.count - call.firstArgument }, (_, i) => request.text(call.firstArgument + i));
}

export function unknownSubcommand(command: string, word: string): ErrorReply {
  return errorReply.plain(`unknown subcommand or wrong number of arguments for '${command} ${printable(word)}'`);
}
