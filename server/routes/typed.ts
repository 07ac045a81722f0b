// A typed command at run time: decode, validate, middleware, handler, validate, encode.

import type { CommandSpec } from "../../contract/command.js";
import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply } from "../../protocol/errors.js";
import { andThen } from "../../protocol/maybe-async.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Validator } from "../../schemas/validator.js";
import type { Call, Route } from "../call/call.js";
import { CallContext } from "../call/context.js";
import { digestOfArguments } from "../call/keyed.js";
import { Encoded, RouteInfo, type RouteSyntax, type RouteTraits } from "../call/route.js";
import { composeRun, type Run, type Running, type Steps } from "../call/run.js";
import type { Middleware } from "../define/context.js";
import { runStream } from "../streams/output.js";
import type { Args, ArgumentReader, ArgumentSource } from "../validation/arguments.js";
import { declaredErrorCheck, type ResultCodec } from "./results.js";

/** Runs the handlers of offloaded commands somewhere else. */
export interface Offloader {
  /** Copies the request. The function that it gives runs the call, and resolves to the encoded reply. */
  prepare(call: Call, request: Request): () => Promise<Encoded>;
}

export interface TypedParts {
  name: string;
  spec: CommandSpec;
  args: ArgumentReader;
  /** Reads what RPC.SEND brings. */
  input: ArgumentReader | undefined;
  results: ResultCodec;
  /** The declared errors by code, each with the validator of its data. */
  errors: ReadonlyMap<string, Validator | null>;
  middleware: readonly Middleware<never>[];
  traits: Partial<RouteTraits>;
  /** Without an offloader, an offloaded command runs like any other. */
  offloader: Offloader | undefined;
}

/** What a run needs of a call that has neither middleware nor a stream. An offload thread has no more than this. */
type BareCall = ArgumentSource & Running;

export class TypedRoute extends RouteInfo implements Route {
  readonly spec: CommandSpec;
  readonly args: ArgumentReader;
  readonly input: ArgumentReader | undefined;
  readonly results: ResultCodec;
  /** Runs the handler here, without middleware. An offload thread enters by this. */
  readonly runBare: Run<BareCall>;
  private readonly run: Run<Call>;

  constructor(parts: TypedParts) {
    const { name, spec, args, middleware, offloader } = parts;
    super(syntaxOf(name, args), spec.description ?? "", parts.traits);
    this.spec = spec;
    this.args = args;
    this.input = parts.input;
    this.results = parts.results;
    const bare = bareSteps(parts);
    this.runBare = composeRun(bare);
    if (spec.offload && offloader) this.run = composeRun(offloadedSteps(bare, middleware, offloader));
    else if (spec.yields || spec.receives) this.run = composeRun(streamSteps(bare, parts));
    else if (this.keepsKeys) this.run = composeRun(keyedSteps(bare, middleware));
    else this.run = composeRun({ ...bare, middleware });
  }

  execute(call: Call, request: Request): unknown {
    return this.run(call, request, new CallContext(call));
  }

  write(writer: Writer, result: unknown, call: Call): void {
    this.results.write(writer, result, call.json);
  }
}

function syntaxOf(name: string, { parameters, least, most }: ArgumentReader): RouteSyntax {
  const names = parameters.map((p, i) => (p.rest ? `...${p.name}` : i < least ? p.name : `${p.name}?`));
  const amount = most > parameters.length ? `at least ${least}` : least === most ? `${least}` : `${least} to ${most}`;
  const usage = `${name}(${names.join(", ")}) takes ${amount} argument${/^(at least )?1$/.test(amount) ? "" : "s"}`;
  return { name, usage, least, most, hints: parameters.map((p) => (p.rest ? `${p.name}...` : p.name)) };
}

/** The steps of an ordinary command. The other kinds of command replace some of them. */
function bareSteps({ spec, args, results, errors }: TypedParts): Steps<BareCall, Args> {
  const handler = spec.handler as (args: Args, ctx: unknown) => unknown;
  return {
    read: (call, request) => args.read(call, request),
    middleware: [],
    show: (input) => input,
    handle: (input, ctx) => handler(input, ctx),
    check: (result) => results.check(result),
    rethrow: spec.errors && declaredErrorCheck(errors),
  };
}

function keyedSteps(bare: Steps<BareCall, Args>, middleware: readonly Middleware<never>[]): Steps<Call, Args> {
  const read = (call: Call, request: Request): Args | Promise<Args> => {
    if (call.caller.idempotencyKey !== undefined) call.asyncState().sent = digestOfArguments(call, request);
    return bare.read(call, request);
  };
  return { ...bare, read, middleware };
}

function streamSteps(bare: Steps<BareCall, Args>, { name, spec, results, middleware }: TypedParts): Steps<Call, Args> {
  const read = (call: Call, request: Request): Args | Promise<Args> => {
    if (!spec.receives || call.stream !== undefined) return bare.read(call, request);
    throw errorReply.plain(`${name} reads a stream: start it with RPC.ITER, and feed it with RPC.SEND`);
  };
  if (!spec.yields) return { ...bare, read, middleware };
  return {
    ...bare,
    read,
    middleware,
    // The whole stream runs inside the middleware.
    handle: (input, ctx, call) => runStream(bare.handle(input, ctx, call), results, call),
    // A result that is not yet encoded is a stream which middleware gave in the handler's place.
    check: (result, call) => (result instanceof Encoded ? result : runStream(result, results, call)),
  };
}

function offloadedSteps(
  bare: Steps<BareCall, Args>,
  middleware: readonly Middleware<never>[],
  offloader: Offloader,
): Steps<Call, { args: Args; runInThread: () => Promise<Encoded> }> {
  return {
    read(call, request) {
      const runInThread = offloader.prepare(call, request);
      // The thread reads the arguments. The worker reads them too only if middleware may look at them.
      return andThen(middleware.length === 0 ? {} : bare.read(call, request), (args) => ({ args, runInThread }));
    },
    middleware,
    show: ({ args }) => args,
    handle: ({ runInThread }) => runInThread(),
    // A result that is not yet encoded is one which middleware gave in the handler's place.
    check: (result, call) => (result instanceof Encoded ? result : bare.check(result, call)),
    rethrow: bare.rethrow,
  };
}
