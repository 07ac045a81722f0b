// One call, from its admission to its reply, and the context through which a handler sees it.

import { performance } from "node:perf_hooks";
import type { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorReply, RpcError } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Connection } from "../connection/connection.js";
import type { ConnectionInfo, Metadata, Publish } from "../define/context.js";
import type { Logger } from "../define/log.js";
import type { ServerCallEvent } from "../define/tracing.js";
import type { Cursor } from "../streams/cursor.js";
import type { JsonMode } from "../validation/json-arguments.js";
import type { Route } from "./route.js";

/** How long one connection or stream may keep the event loop before the others get a turn. */
export const SLICE_MS = 2;
/** What a call is taken to cost in memory besides its request. */
export const CALL_BYTES = 512;

/** A connection that holds no more than this is served even when memory is short, so that one hog does not stop the rest. */
export const MODEST_BYTES: number = 64 << 10;

/** What a call costs while it stands in a queue, with the copy of its request if it has one. */
export function queuedSize(request: Request | undefined): number {
  return CALL_BYTES + (request === undefined ? 0 : request.size + request.count * 16);
}

/** What RPC.CALL adds to a call. */
export interface CallOptions {
  timeout?: number;
  ordered?: boolean;
  json?: boolean;
  /** Set for a call that has a state of its own, in place of its connection's. */
  fresh?: { state: unknown };
  metadata?: Metadata;
  traceparent?: string;
  tracestate?: string;
}

/** Where a call's reply goes: to its connection, into a batch, or to a cursor. */
export interface ReplyTarget {
  /** Set for a transaction, whose calls must not be refused once it has begun. */
  readonly atomic?: boolean;
  /** Gives the writer to which the reply is appended, at once. */
  beginReply(call: Call): Writer;
  /** `error` is what was written, if the call failed. */
  endReply(call: Call, error: ErrorReply | undefined): void;
}

/** What only a call that waits needs, kept apart so that a synchronous call allocates less. */
export class AsyncState {
  /** A copy of the request, while the call stands in a queue. */
  request: Request | undefined = undefined;
  /** The reply, while it waits for earlier ones. */
  early: Writer | undefined = undefined;
  /** The memory that is accounted to the call. */
  held = 0;
  /** Whether its handler has started and not finished. */
  running = false;
  timer: NodeJS.Timeout | undefined = undefined;
  controller: AbortController | undefined = undefined;
  abortedBy: ErrorReply | undefined = undefined;
  trace: ServerCallEvent | undefined = undefined;
}

export class Call {
  /** Undefined if the request was refused before a route was found. */
  route: Route | undefined = undefined;
  /** The command that RPC.ITER starts. */
  inner: Route | undefined = undefined;
  /** Set if the call is answered without running. */
  refusal: ErrorReply | undefined = undefined;
  firstArgument = 1;
  /** RPC.CALL's id, or -1 for a plain call. */
  id = -1;
  options: CallOptions | undefined = undefined;
  cursor: Cursor | undefined = undefined;
  /** When it was admitted, and then when it started, by `performance.now()`. */
  startedAt: number;
  /** How many values its arguments may hold, and how many they do. */
  valueBudget = 0;
  valueCount = 0;
  /** Whether it has been answered, or has nobody left to answer. */
  done = false;
  async: AsyncState | undefined = undefined;

  constructor(
    readonly connection: Connection,
    public replyTarget: ReplyTarget,
    readonly user: unknown,
    public json: JsonMode,
  ) {
    this.startedAt = connection.service.now;
  }

  asyncState(): AsyncState {
    this.async ??= new AsyncState();
    return this.async;
  }

  /** Accounts more memory to the call, or less. */
  hold(bytes: number): void {
    this.asyncState().held += bytes;
    this.connection.heldByHandlers += bytes;
    this.connection.hold(bytes);
  }

  release(): void {
    if (this.async !== undefined) this.hold(-this.async.held);
  }

  /** The time that it may take, in milliseconds, or 0 for any. */
  get timeLimit(): number {
    const own = this.route?.timeout ?? (this.cursor === undefined ? this.connection.service.settings.timeout : 0);
    const asked = this.options?.timeout ?? 0;
    return own === 0 || (asked > 0 && asked < own) ? asked : own;
  }

  get signal(): AbortSignal {
    const waiting = this.asyncState();
    if (waiting.controller === undefined) {
      waiting.controller = new AbortController();
      if (waiting.abortedBy !== undefined) this.abortSignal(waiting.abortedBy);
    }
    return waiting.controller.signal;
  }

  abortSignal(why: ErrorReply): void {
    const waiting = this.asyncState();
    waiting.abortedBy = why;
    waiting.controller?.abort(new RpcError(why.code, why.line.slice(why.code.length + 1)));
  }
}

const NO_METADATA: Metadata = Object.freeze({});

/** A handler's `ctx`. It is all getters, so that what a handler does not ask for costs nothing. */
export class CallContext {
  readonly #call: Call;

  constructor(call: Call) {
    this.#call = call;
  }

  get command(): string {
    return (this.#call.route as Route).name;
  }

  get user(): unknown {
    return this.#call.user;
  }

  get state(): unknown {
    return (this.#call.options?.fresh ?? this.#call.connection).state;
  }

  get resources(): unknown {
    return this.#call.connection.service.resources;
  }

  get connection(): ConnectionInfo {
    return this.#call.connection.info;
  }

  get metadata(): Metadata {
    return this.#call.options?.metadata ?? NO_METADATA;
  }

  get deadline(): number | undefined {
    const { timeLimit, startedAt } = this.#call;
    return timeLimit === 0 ? undefined : Math.round(Date.now() + timeLimit - (performance.now() - startedAt));
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get publish(): Publish {
    return this.#call.connection.service.subscriptions.publish;
  }

  get log(): Logger {
    return this.#call.connection.service.log;
  }

  get input(): AsyncIterable<unknown> | undefined {
    return this.#call.cursor?.input;
  }
}
