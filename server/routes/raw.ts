// A raw command at run time.

import { allocateOwn } from "../../protocol/bytes/slabs.js";
import type { Writer } from "../../protocol/bytes/writer.js";
import { appCodeFault, ErrorReply, RpcError } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput, RespValue } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import { type Call, CallContext } from "../call/call.js";
import { runMiddleware } from "../call/middleware.js";
import { Route, traitsOf } from "../call/route.js";
import type { CommandSpec } from "../define/command.js";
import type { Middleware } from "../define/context.js";
import { RawArguments } from "../define/raw-arguments.js";
import { isThenable } from "../validation/schema.js";

/** Throws an app's error as Redis words one, with no quotes; and anything else as it is. */
export function rethrowPlainly(error: unknown): never {
  const own = error instanceof RpcError && error.command === undefined && appCodeFault(error.code) === undefined;
  throw own ? ErrorReply.fromLine(`${error.code} ${error.message}`) : error;
}

/** Keeps a result from passing for a push, or for one of the runtime's errors. */
function checked(result: unknown): unknown {
  const { type, value } = (result ?? {}) as RespValue & { value: string };
  if (type === "push") throw new TypeError("a command cannot answer with a push");
  if (type !== "error" && type !== "blob-error") return result;
  const [code] = value.split(" ", 1);
  return rethrowPlainly(new RpcError(code, value.slice(code.length + 1)));
}

const writeAs = [2, 3].map(
  (protocol) => (writer: Writer, value: unknown) => writeResp(writer, value as RespInput, protocol as 2 | 3),
);

export class RawRoute extends Route {
  private readonly handler: (args: RawArguments, ctx: unknown) => unknown;

  constructor(
    name: string,
    spec: CommandSpec,
    private readonly middleware: readonly Middleware<never>[],
    needsLogin: boolean,
  ) {
    const { concurrent, timeout, description = "" } = spec;
    super({
      ...traitsOf(`${name} ${spec.syntax}`),
      summary: description,
      builtin: false,
      needsLogin,
      concurrent,
      timeout,
    });
    this.handler = spec.handler as RawRoute["handler"];
  }

  execute(call: Call, request: Request): unknown {
    const kept = request.keep(allocateOwn);
    const args = new RawArguments(kept, call.firstArgument);
    const ctx = new CallContext(call);
    call.valueCount = kept.count;
    try {
      const result =
        this.middleware.length === 0
          ? this.handler(args, ctx)
          : runMiddleware(this.middleware, ctx, { name: args.name, args: args.rest() }, () =>
              this.handler(new RawArguments(kept, call.firstArgument), ctx),
            );
      return isThenable(result) ? Promise.resolve(result).then(checked, rethrowPlainly) : checked(result);
    } catch (error) {
      return rethrowPlainly(error);
    }
  }

  write(writer: Writer, result: unknown, { connection }: Call): void {
    writer.bounded(writeAs[connection.protocol - 2], result, connection.service.settings.maxReply);
  }
}
