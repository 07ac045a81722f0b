// A handler's `ctx`.

import { SERVED_CALL } from "../../protocol/parent.js";
import type { ConnectionInfo, Metadata, Publish, ThreadContext } from "../define/context.js";
import type { PinoLogger } from "../define/log.js";
import type { Call, Route } from "./call.js";
import { NO_METADATA } from "./caller.js";
import { newLogOf } from "./log.js";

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
  readonly publish: Publish;
  readonly log: PinoLogger;
  readonly draining: AbortSignal;
  readonly input: AsyncIterable<unknown> | undefined;
  declare readonly signal: AbortSignal;

  /** The signal is a getter, since making one costs more than a whole call. */
  static readonly #signal: PropertyDescriptor = {
    enumerable: true,
    configurable: true,
    get(this: CallContext): AbortSignal {
      return this[SERVED_CALL].signal;
    },
  };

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
    this.publish = runtime.publish;
    this.log = newLogOf(call);
    this.draining = runtime.draining;
    this.input = call.stream?.input;
    Object.defineProperty(this, "signal", CallContext.#signal);
  }
}

/** What an offloaded handler's thread gets a copy of. */
export function threadContextOf(call: Call): ThreadContext {
  const { user, metadata = NO_METADATA } = call.caller;
  const command = (call.route as Route).name;
  return { command, user, connection: call.host.session.info, metadata, deadline: call.epochDeadline };
}
