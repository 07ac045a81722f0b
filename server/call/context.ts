// A handler's `ctx`.

import { RpcError } from "../../protocol/errors.js";
import { SERVED_CALL } from "../../protocol/parent.js";
import type { ConnectionInfo, Meta, Metadata, Publish, Subscribe, ThreadContext } from "../define/context.js";
import type { PinoLogger } from "../define/log.js";
import type { Call, Route } from "./call.js";
import { NO_METADATA } from "./caller.js";
import { newLogOf } from "./log.js";

/** `ctx.error`. Its types hold a handler to the errors that the command declares. */
export function declaredError(code: string, message: string, data?: unknown): RpcError {
  const error = new RpcError(code, message, data);
  Error.captureStackTrace(error, declaredError);
  return error;
}

/** The signal is a getter, since on Node 20 making one costs more than a whole call. */
function getSignal(this: CallContext): AbortSignal {
  return this[SERVED_CALL].signal;
}

/** An own getter is most of what a context costs. This way to define it takes 270 ns, and `Object.defineProperty` takes 370. */
const { __defineGetter__: defineGetter } = Object.prototype as {
  __defineGetter__(name: string, get: () => unknown): void;
};

/** Every value is an own property, so that `{ ...ctx }` is a context too. */
export class CallContext {
  readonly [SERVED_CALL]: Call;
  readonly command: string;
  readonly user: unknown;
  readonly state: unknown;
  readonly resources: unknown;
  readonly connection: ConnectionInfo;
  readonly metadata: Metadata;
  readonly deadline: number | undefined;
  readonly meta: Meta;
  readonly error: typeof declaredError;
  readonly publish: Publish;
  readonly subscribe: Subscribe;
  readonly log: PinoLogger;
  readonly draining: AbortSignal;
  readonly input: AsyncIterable<unknown> | undefined;
  declare readonly signal: AbortSignal;

  constructor(call: Call) {
    const { caller, runtime } = call;
    call.context = this;
    this[SERVED_CALL] = call;
    this.command = (call.route as Route).name;
    this.user = caller.user;
    this.state = caller.state;
    this.resources = runtime.resources;
    this.connection = call.host.session.info;
    this.metadata = caller.metadata ?? NO_METADATA;
    this.deadline = call.epochDeadline;
    this.meta = (call.route as Route).meta;
    this.error = declaredError;
    this.publish = runtime.messaging.publish;
    this.subscribe = runtime.app.pubsub ? runtime.messaging.subscribeFor(call) : runtime.subscribe;
    this.log = newLogOf(call);
    this.draining = runtime.draining;
    this.input = call.stream?.input;
    defineGetter.call(this, "signal", getSignal);
  }
}

/** What an offloaded handler's thread gets a copy of. The thread has the command's `meta` itself. */
export function threadContextOf(call: Call): Omit<ThreadContext, "meta"> {
  const { user, metadata = NO_METADATA } = call.caller;
  const command = (call.route as Route).name;
  return { command, user, connection: call.host.session.info, metadata, deadline: call.epochDeadline };
}
