// A typed command at run time: decode, validate, middleware, handler, validate, encode.

import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply, RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import type { WriteValue } from "../../protocol/msgpack/encode.js";
import { type JsonSchema, shapeOf } from "../../protocol/msgpack/shape.js";
import { writerFor } from "../../protocol/msgpack/shape-encode.js";
import type { Request } from "../../protocol/resp/request.js";
import { type Call, CallContext } from "../call/call.js";
import { runMiddleware } from "../call/middleware.js";
import { Encoded, Route } from "../call/route.js";
import type { CommandSpec } from "../define/command.js";
import type { Middleware } from "../define/context.js";
import type { Settings } from "../settings/settings.js";
import { collectStream, pumpStream } from "../streams/output.js";
import type { Args, ArgumentReader } from "../validation/arguments.js";
import type { JsonMode } from "../validation/json-arguments.js";
import {
  isThenable,
  jsonSchemaOf,
  kindOf,
  pathOf,
  type Validate,
  type Verdict,
  validatorOf,
} from "../validation/schema.js";

export interface TypedParts {
  name: string;
  spec: CommandSpec;
  args: ArgumentReader;
  /** Reads what RPC.SEND brings. */
  input: ArgumentReader | undefined;
  middleware: readonly Middleware<never>[];
  needsLogin: boolean;
  settings: Settings;
}

const writeJson = (writer: Writer, value: unknown): void => writer.text(stringifyJson(value, writer.allowance));

function usageOf(name: string, { parameters, least, most }: ArgumentReader): string {
  const names = parameters.map((p, i) => (p.rest ? `...${p.name}` : i < least ? p.name : `${p.name}?`));
  const amount = most > parameters.length ? `at least ${least}` : least === most ? `${least}` : `${least} to ${most}`;
  return `${name}(${names.join(", ")}) takes ${amount} argument${/^(at least )?1$/.test(amount) ? "" : "s"}`;
}

// The issue's message is left out: some libraries quote the value in it, and this goes to the log.
function accepted(verdict: Verdict, what: string): unknown {
  if (verdict.issues === undefined) return verdict.value;
  const issue = verdict.issues[0] ?? { message: "" };
  throw new TypeError(`${what} broke its schema at ${JSON.stringify(pathOf(issue))}: ${kindOf(issue)}`);
}

export class TypedRoute extends Route {
  readonly spec: CommandSpec;
  readonly args: ArgumentReader;
  readonly input: ArgumentReader | undefined;
  /** Describes the result, or each item of a stream. */
  readonly output: JsonSchema | undefined;
  private readonly handler: (args: Args, ctx: unknown) => unknown;
  private readonly middleware: readonly Middleware<never>[];
  /** Whether the handler is simply called here. */
  private readonly direct: boolean;
  private readonly validate: Validate | undefined;
  private readonly encode: WriteValue;
  private readonly maxReply: number;

  constructor({ name, spec, args, input, middleware, needsLogin, settings }: TypedParts) {
    const { concurrent, timeout } = spec;
    super({
      name,
      usage: usageOf(name, args),
      summary: spec.description ?? "",
      hints: args.parameters.map((p) => (p.rest ? `${p.name}...` : p.name)),
      least: args.least,
      most: args.most,
      builtin: false,
      needsLogin,
      concurrent,
      timeout,
    });
    const result = spec.yields ?? spec.returns;
    this.spec = spec;
    this.args = args;
    this.input = input;
    this.output = jsonSchemaOf(result, "output");
    this.handler = spec.handler as TypedRoute["handler"];
    this.middleware = middleware;
    this.direct = middleware.length === 0 && !spec.yields && !spec.receives && !spec.offload && !spec.errors;
    this.validate = result && validatorOf(result);
    this.encode = writerFor(shapeOf(this.output));
    this.maxReply = settings.maxReply;
  }

  execute(call: Call, request: Request): unknown {
    if (!this.direct) return this.executeWrapped(call, request);
    const args = this.args.read(call, request);
    if (args instanceof Promise)
      return args.then((known) => (call.done ? undefined : this.invoke(known, new CallContext(call))));
    return this.invoke(args, new CallContext(call));
  }

  /** Calls the handler and checks its result. An offload thread enters here. */
  invoke(args: Args, ctx: unknown): unknown {
    return this.check(this.handler(args, ctx));
  }

  /** Validates a result or an item. Gives it, or a native promise of it. */
  check(result: unknown): unknown {
    if (isThenable(result)) return Promise.resolve(result).then((known) => this.check(known));
    if (this.validate === undefined) return result;
    const verdict = this.validate(result);
    if (isThenable(verdict)) return Promise.resolve(verdict).then((known) => accepted(known as Verdict, "the result"));
    return accepted(verdict as Verdict, "the result");
  }

  private executeWrapped(call: Call, request: Request): unknown {
    const { spec, middleware } = this;
    if (spec.receives && call.cursor === undefined) {
      throw errorReply.plain(`${this.name} reads a stream: start it with RPC.ITER, and feed it with RPC.SEND`);
    }
    const offloaded = spec.offload ? call.connection.service.offloader.prepare(call, request) : undefined;
    const ctx = new CallContext(call);
    const core = (args: Args): unknown => {
      if (call.done) throw call.signal.reason;
      if (offloaded) return offloaded();
      const result = this.handler(args, ctx);
      return spec.yields ? this.stream(result, call) : result;
    };
    const run = (args: Args): unknown => {
      const result = middleware.length === 0 || call.done ? core(args) : runMiddleware(middleware, ctx, args, core);
      const finish = (known: unknown): unknown => (known instanceof Encoded ? known : this.checkOwn(known, call));
      return isThenable(result) ? Promise.resolve(result).then(finish) : finish(result);
    };
    // Middleware runs in the worker and may look at the arguments, so only then are they read here as well.
    const args = offloaded && middleware.length === 0 ? {} : this.args.read(call, request);
    return this.guard(() => (args instanceof Promise ? args.then(run) : run(args)));
  }

  /** Checks a result that is not yet encoded. For a stream, that is one which middleware gave in the handler's place. */
  private checkOwn(result: unknown, call: Call): unknown {
    return this.spec.yields ? this.stream(result, call) : this.check(result);
  }

  private stream(items: unknown, call: Call): Promise<Encoded> {
    return call.cursor ? pumpStream(items, this, call, call.cursor) : collectStream(items, this, call);
  }

  /** Runs `work`, and checks the data of a declared error that it throws. */
  guard(work: () => unknown): unknown {
    const rethrow = (error: unknown): unknown => {
      const { errors } = this.spec;
      if (!(error instanceof RpcError) || error.command !== undefined || !errors || !Object.hasOwn(errors, error.code))
        throw error;
      const send = (verdict: Verdict): never => {
        throw new RpcError(error.code, error.message, accepted(verdict, `the data of ${error.code}`));
      };
      const verdict = errors[error.code]?.["~standard"].validate(error.data) ?? { value: undefined };
      return isThenable(verdict)
        ? Promise.resolve(verdict).then((known) => send(known as Verdict))
        : send(verdict as Verdict);
    };
    try {
      const result = work();
      return result instanceof Promise && this.spec.errors ? result.catch(rethrow) : result;
    } catch (error) {
      return rethrow(error);
    }
  }

  write(writer: Writer, result: unknown, call: { readonly json: JsonMode }): void {
    writer.bulk(call.json ? writeJson : this.encode, result, this.maxReply);
  }

  /** Writes one value without a bulk string around it. */
  writeBare(writer: Writer, value: unknown, json: JsonMode): void {
    writer.bounded(json ? writeJson : this.encode, value, this.maxReply);
  }
}
