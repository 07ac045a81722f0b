// The form of a built-in command: plain bytes in, any RESP value out.

import { printable, type Refusal, refuse } from "../protocol/errors.js";
import type { Request } from "../protocol/request.js";
import type { RespInput } from "../protocol/resp-value.js";
import { writeResp } from "../protocol/resp-write.js";
import type { Writer } from "../protocol/writer.js";
import type { Call } from "./call.js";
import { Encoded, Route, type RouteTraits } from "./route.js";

export type BuiltinResult = RespInput | Encoded;
type Run = (call: Call, request: Request) => BuiltinResult | Promise<BuiltinResult>;

export const OK_REPLY: Encoded = new Encoded(Buffer.from("+OK\r\n"));

export class Builtin extends Route {
  /** `syntax` is the name and its arguments, with [optional] ones and … for any number. */
  constructor(
    readonly syntax: string,
    readonly summary: string,
    traits: Pick<RouteTraits, "barrier" | "inMulti" | "timeout">,
    private readonly run: Run,
  ) {
    const [name, ...words] = syntax.split(" ");
    const optional = words.findIndex((word) => word.startsWith("["));
    const least = optional < 0 ? words.length : optional;
    const most = syntax.includes("...") ? 2 ** 30 : words.length;
    super({ name, usage: `the form is ${syntax}`, least, most, builtin: true, ...traits });
  }

  execute(call: Call, request: Request): unknown {
    return this.run(call, request);
  }

  write(writer: Writer, result: unknown, call: Call): void {
    writeResp(writer, result as RespInput, call.connection.protocol);
  }
}

/** The call's arguments as text. */
export function wordsOf(call: Call, request: Request): string[] {
  return Array.from({ length: request.count - call.first }, (_, i) => request.text(call.first + i));
}

export function unknownSubcommand(command: string, word: string): Refusal {
  return refuse.plain(`unknown subcommand or wrong number of arguments for '${command} ${printable(word)}'`);
}
