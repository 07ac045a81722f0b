// A raw command at run time.

import type { CommandSpec } from "../../contract/command.js";
import { allocateOwn } from "../../protocol/bytes/slabs.js";
import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply, RpcError } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput, RespValue } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import type { Call, Route } from "../call/call.js";
import { CallContext } from "../call/context.js";
import { parseSyntax, RouteInfo, type RouteTraits } from "../call/route.js";
import { composeRun, type Run } from "../call/run.js";
import type { Middleware } from "../define/context.js";
import { RawArguments, ReplyOverflow } from "../define/raw-arguments.js";
import { rethrowPlainly } from "../runtime/errors.js";

type Handler = (args: RawArguments, ctx: unknown) => unknown;

/** Keeps a result from passing for a push, or for one of the runtime's errors. */
function check(result: unknown): unknown {
  const { type, value } = (result ?? {}) as RespValue & { value: string };
  if (type === "push") throw new TypeError("a command cannot answer with a push");
  if (type !== "error" && type !== "blob-error") return result;
  const [code] = value.split(" ", 1);
  throw new RpcError(code, value.slice(code.length + 1));
}

const rethrow = (error: unknown): never =>
  rethrowPlainly(error instanceof ReplyOverflow ? errorReply.replyTooLarge(error.most) : error);

const writeAs = [2, 3].map(
  (protocol) => (writer: Writer, value: unknown) => writeResp(writer, value as RespInput, protocol as 2 | 3),
);

export class RawRoute extends RouteInfo implements Route {
  private readonly run: Run<Call>;

  constructor(name: string, spec: CommandSpec, middleware: readonly Middleware<never>[], traits: Partial<RouteTraits>) {
    super(parseSyntax(`${name} ${spec.syntax}`), spec.description ?? "", traits);
    const handler = spec.handler as Handler;
    this.run = composeRun<Call, Request>({
      read(call, request) {
        call.valueCount = request.count;
        return request.keep(allocateOwn);
      },
      middleware,
      show(request, call) {
        const args = new RawArguments(request, call);
        return { name: args.name, args: args.rest() };
      },
      handle: (request, ctx, call) => handler(new RawArguments(request, call), ctx),
      check,
      rethrow,
    });
  }

  execute(call: Call, request: Request): unknown {
    return this.run(call, request, new CallContext(call));
  }

  write(writer: Writer, result: unknown, { host, runtime }: Call): void {
    writer.bounded(writeAs[host.session.protocol - 2], result, runtime.settings.maxReply);
  }
}
