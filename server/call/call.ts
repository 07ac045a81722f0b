// One call, from its admission to its reply. A call knows its caller, the runtime, and where its reply goes.
// It does not know the connection: `CallHost` is all that it sees of that.

import type { Writer } from "../../protocol/bytes/writer.js";
import type { Link } from "../../protocol/collections/linked-list.js";
import type { ErrorReply } from "../../protocol/errors.js";
import type { ChildCall, ServedCall } from "../../protocol/parent.js";
import type { Request } from "../../protocol/resp/request.js";
import type { TraceContext } from "../../protocol/rpc.js";
import type { ServerCallEvent, TracedCall } from "../define/tracing.js";
import type { Ticket } from "../overload/fair-queue.js";
import type { Scheduler, Semaphore, Work } from "../overload/scheduler.js";
import type { Timed } from "../runtime/deadlines.js";
import { Account } from "../runtime/memory.js";
import type { Runtime, SubscriptionOwner } from "../runtime/runtime.js";
import type { Scope } from "../runtime/scope.js";
import type { JsonMode } from "../validation/json-arguments.js";
import type { Caller } from "./caller.js";
import type { RouteInfo } from "./route.js";
import type { Session } from "./session.js";

/** A command that can be called: one of the app's, or a built-in. */
export interface Route extends RouteInfo {
  /** Gives the result or a native promise of it. The request is valid only until this returns. */
  execute(call: Call, request: Request): unknown;
  /** Writes a result as the reply. */
  write(writer: Writer, result: unknown, call: Call): void;
}

/** Where a call's reply goes: to its connection's outbox, into a MULTI's array, or to a cursor. */
export interface ReplyTarget {
  /** Set for a transaction, whose calls must not be refused once it has begun. */
  readonly atomic?: boolean;
  /** Whether the peer has left so much unread that no more calls should start. */
  readonly full?: boolean;
  /** Gives the writer to which the reply is appended, at once. */
  beginReply(call: Call): Writer;
  /** `error` is what was written, if the call failed. */
  endReply(call: Call, error: ErrorReply | undefined): void;
  /** Says whether the result should stay unwritten for now. If so, the target later passes it to `answer`. */
  defer?(call: Call, result: unknown, answer: (call: Call, result: unknown) => void): boolean;
}

/** What a call sees of the connection that it came on. */
export interface CallHost {
  readonly runtime: Runtime;
  readonly session: Session;
  readonly outbox: ReplyTarget;
  readonly scheduler: Scheduler<Call>;
  readonly transport: { readonly local?: ServerCallEvent["server"] };
  /** All the memory that the connection holds. */
  readonly account: Account;
  /** The part of that memory which handlers hold. Closing the connection would not free it at once. */
  readonly handlerAccount: Account;
  /** The part that waiting calls and waiting replies hold. */
  readonly queueAccount: Account;
  /** When the bytes that are being parsed were read from the socket. */
  readonly inputArrivedAt: number;
  /** Gives the connection a new share of the event loop. */
  beginSlice(): void;
  /** Runs the connection's read loop again. */
  wake(): void;
}

/**
 * A call is `authorizing` until its hooks have answered, and `queued` while it waits for earlier calls or for the scheduler.
 * It is `replying` while its result waits for a slow reader. A call may skip phases. Only `enter` in dispatch.ts changes them.
 */
export type Phase = "authorizing" | "queued" | "running" | "replying" | "done";

/** The two ends of the stream of a call that RPC.ITER started. */
export interface CallStream {
  readonly input: AsyncIterable<unknown> | undefined;
  /** Takes an item. Gives a promise if no more items are wanted until it settles. */
  push(item: unknown): Promise<void> | undefined;
}

/** What only a call that waits needs. It is kept apart so that a synchronous call allocates less. */
export class AsyncState implements Timed {
  readonly account: Account;
  /** A copy of the request, while the call stands in a queue. */
  request: Request | undefined = undefined;
  /** What the call counts for in its connection's `queueAccount`. */
  queuedBytes = 0;
  /** The call's place behind its connection's earlier calls. */
  link: Link<Call> | undefined = undefined;
  /** The call's place in the queue for the event loop, a limit or a thread. */
  ticket: Ticket<unknown> | undefined = undefined;
  /** Tells the pipeline in which the call has waited that its caller's deadline has passed. */
  onMissed: (() => void) | undefined = undefined;
  /** The reply, while it waits for the replies of earlier calls. */
  earlyReply: Writer | undefined = undefined;
  /** An `awaited` handler counts as in flight. It may go on after its call is done. */
  handler: "unawaited" | "awaited" | "ended" = "unawaited";
  controller: AbortController | undefined = undefined;
  abortedBy: ErrorReply | undefined = undefined;
  /** Called when the call is given up. It serves the runtime, which must not pay for a signal. */
  onAbort: (() => void) | undefined = undefined;
  /** The unfinished calls that the handler has made with this call as their parent. */
  children: Set<ChildCall> | undefined = undefined;
  /** Set while the call waits for `identify` or `authorize` without holding its connection up. */
  permission: Promise<void> | undefined = undefined;
  trace: TracedCall | undefined = undefined;
  /** For a call with an idempotency key: a digest of its arguments as they were sent. */
  sent: Buffer | undefined = undefined;
  /** What ends the subscriptions that the handler holds. */
  endings: Set<() => void> | undefined = undefined;
  due: number = Number.POSITIVE_INFINITY;
  place = -1;
  onDue: Timed["onDue"] = undefined;

  constructor(readonly call: Call) {
    this.account = new Account(call.host.handlerAccount);
  }
}

export class Call implements ServedCall, SubscriptionOwner, Work {
  readonly runtime: Runtime;
  /** Undefined if the request was refused before a route was found. */
  route: Route | undefined = undefined;
  /** The command that RPC.ITER starts. */
  inner: Route | undefined = undefined;
  /** Set if the call is answered without running. */
  refusal: ErrorReply | undefined = undefined;
  /** The part of the request at which the arguments start. */
  firstArgument = 1;
  /** RPC.CALL's id, or -1 for a plain call. */
  id = -1;
  /** Whether the call waits for the connection's earlier calls. A multiplexed call waits only if it asks to. */
  ordered = true;
  stream: CallStream | undefined = undefined;
  /** When the call's first bytes were read, and when it started, by `performance.now()`. */
  arrivedAt: number;
  startedAt: number;
  /** How many values the arguments may hold, and how many they do. */
  valueBudget = 0;
  valueCount = 0;
  phase: Phase = "authorizing";
  async: AsyncState | undefined = undefined;
  /** The handler's context, in which middleware may have replaced the log. */
  context: { readonly log: unknown; readonly requestId?: unknown } | undefined = undefined;
  /** The innermost async context that a tracer or middleware has given the call so far. */
  scope: Scope | undefined = undefined;

  constructor(
    readonly host: CallHost,
    public caller: Caller,
    readonly replyTarget: ReplyTarget,
  ) {
    this.runtime = host.runtime;
    this.arrivedAt = host.inputArrivedAt;
    this.startedAt = this.runtime.load.now;
  }

  /** Whether the call has been answered, or has nobody left to answer. */
  get done(): boolean {
    return this.phase === "done";
  }

  get semaphore(): Semaphore {
    return (this.route as Route).semaphore;
  }

  get isOutputFull(): boolean {
    return this.replyTarget.full === true;
  }

  /** Whether the call came by RPC.CALL, and so is answered by a push frame. */
  get multiplexed(): boolean {
    return this.id >= 0;
  }

  get json(): JsonMode {
    return this.caller.json;
  }

  /** Whether a validation error lists every wrong field. Plain Redis clients get the line that Tino sends. */
  get listsIssues(): boolean {
    return this.multiplexed || this.caller.listsIssues;
  }

  /** How many milliseconds the command allows from its start, or 0 for any number. */
  get commandTimeout(): number {
    return (
      this.route?.timeout ?? (this.stream !== undefined && this.route?.streams ? 0 : this.runtime.settings.timeout)
    );
  }

  /** When a call that has started is given up, by `performance.now()`. It is infinite for a call without a limit. */
  get deadline(): number {
    const { commandTimeout, caller } = this;
    return commandTimeout === 0 ? caller.deadline : Math.min(caller.deadline, this.startedAt + commandTimeout);
  }

  get epochDeadline(): number | undefined {
    const { deadline } = this;
    return deadline === Number.POSITIVE_INFINITY ? undefined : this.runtime.load.toEpoch(deadline);
  }

  asyncState(): AsyncState {
    this.async ??= new AsyncState(this);
    return this.async;
  }

  /** The signal is made when it is first asked for, since making one costs more than a whole call. */
  get signal(): AbortSignal {
    const state = this.asyncState();
    if (state.controller === undefined) {
      state.controller = new AbortController();
      if (state.abortedBy !== undefined) this.abortSignal(state.abortedBy);
    }
    return state.controller.signal;
  }

  abortSignal(why: ErrorReply): void {
    const state = this.asyncState();
    state.abortedBy = why;
    this.inScope(() => {
      state.controller?.abort(why.asError());
      state.onAbort?.();
      for (const child of state.children ?? []) child.parentAborted(why.code);
    });
  }

  /** Runs code of the app that belongs to this call, from wherever the runtime is. */
  inScope<Result>(work: () => Result): Result {
    return this.scope === undefined ? work() : this.scope.runInAsyncScope(work);
  }

  get backlogAccount(): Account {
    return this.host.handlerAccount;
  }

  onEnd(end: () => void): () => void {
    const state = this.asyncState();
    if (this.done) end();
    else state.endings = (state.endings ?? new Set()).add(end);
    return () => void state.endings?.delete(end);
  }

  get traceContext(): TraceContext | undefined {
    const span = this.async?.trace?.span;
    return span === undefined ? this.caller.trace : { ...this.caller.trace, traceparent: span };
  }

  addChild(child: ChildCall): void {
    const state = this.asyncState();
    if (state.abortedBy !== undefined) child.parentAborted(state.abortedBy.code);
    else state.children = (state.children ?? new Set()).add(child);
  }

  removeChild(child: ChildCall): void {
    this.async?.children?.delete(child);
  }

  /** A context refers to its call, and printing a context must not print the whole server. */
  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return "[Call]";
  }
}
