// An open MULTI: calls that are queued, then run in order by EXEC and answered as one array.

import { setImmediate as nextTurn } from "node:timers/promises";
import { Writer } from "../../protocol/bytes/writer.js";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { ARRAY } from "../../protocol/resp/value.js";
import { writeLine, writeResp } from "../../protocol/resp/write.js";
import { Call, type CallHost, type ReplyTarget, type Route } from "../call/call.js";
import type { Caller } from "../call/caller.js";
import { abort, start } from "../call/dispatch.js";
import { Encoded, parseSyntax, RouteInfo } from "../call/route.js";
import { schedule } from "../call/schedule.js";
import { rethrowPlainly } from "../runtime/errors.js";
import { SLICE_MS } from "../runtime/load.js";
import { Account, queuedSize } from "../runtime/memory.js";

/** Takes the place of a queued call's route, so that the call is answered in its turn like any other. */
class QueuedRoute extends RouteInfo implements Route {
  execute(): void {}

  write(writer: Writer): void {
    writeLine(writer, "+", "QUEUED");
  }
}

const QUEUED = new QueuedRoute(parseSyntax("QUEUED"), "", { builtin: true });

const MOST_BEFORE_LOGIN = 1 << 20;
const SMALL_REPLY = 256;
const CROWDED = "the batch's replies take too much memory (--max-memory)";

interface Entry {
  route: Route;
  caller: Caller;
  firstArgument: number;
  request: Request;
}

export class Multi implements ReplyTarget {
  /** Whether its calls are running inside the app's transaction. */
  atomic = false;
  private readonly entries: Entry[] = [];
  /** The calls that wait for the commit, each with where its reply belongs. */
  private postponed: { entry: Entry; at: number }[] = [];
  private readonly replies: Writer = new Writer();
  private readonly account: Account;
  /** Whether a call was refused, so that EXEC must fail. */
  private spoiled = false;
  private running: Call | undefined = undefined;
  private replyStart = 0;
  private onAnswer: (() => void) | undefined = undefined;

  constructor(private readonly host: CallHost) {
    this.account = new Account(host.account);
  }

  /** Queues a call that is about to start, and leaves it to answer `QUEUED`. A refused call spoils the whole MULTI. */
  intercept(call: Call, request: Request): void {
    const { route, caller, firstArgument } = call;
    if (call.refusal === undefined && route !== undefined) {
      if (route.inMulti === "run") return;
      const size = queuedSize(request);
      call.refusal = this.checkQueueing(route, caller, size);
      if (call.refusal === undefined) {
        call.route = QUEUED;
        if (this.spoiled) return;
        this.entries.push({ route, caller, firstArgument, request: request.keep() });
        this.account.add(size);
        return;
      }
    }
    this.spoiled = true;
    this.entries.length = 0;
    this.account.release();
  }

  private checkQueueing(route: Route, caller: Caller, size: number): ErrorReply | undefined {
    const { settings, hasLogins, memory } = this.host.runtime;
    const total = this.account.bytes + size;
    if (route.inMulti === "refuse") return errorReply.plain(`${route.name} is not allowed inside MULTI`);
    if (total > settings.maxInput) {
      return errorReply.tooLarge("the MULTI queue", `${settings.maxInput} bytes`, "--max-input");
    }
    if (route.builtin && caller.user === undefined && hasLogins && total > MOST_BEFORE_LOGIN) {
      return errorReply.tooLarge("a MULTI queue with built-ins before login", `${MOST_BEFORE_LOGIN} bytes`);
    }
    return memory.check(this.host.account, size);
  }

  discard(): void {
    this.account.release();
    this.replies.release();
  }

  beginReply(): Writer {
    this.replyStart = this.replies.at;
    return this.replies;
  }

  endReply(): void {
    const { replies, replyStart } = this;
    // A transaction's calls must all run, so a large reply is dropped in place of its call.
    if (this.atomic && this.crowded && replies.at - replyStart > SMALL_REPLY) {
      replies.at = replyStart;
      writeLine(replies, "-", new ErrorReply("REPLY_TOO_LARGE", `the call ran, but ${CROWDED}`).line);
    }
    this.account.add(replies.at - replyStart);
    this.onAnswer?.();
  }

  /** The replies may take a quarter of --max-memory, since they are all held until the last, and then copied. */
  private get crowded(): boolean {
    return this.replyStart > this.host.runtime.settings.maxMemory / 4;
  }

  async run(exec: Call): Promise<Encoded> {
    const { runtime, session } = this.host;
    const { app } = runtime;
    exec.signal.addEventListener(
      "abort",
      () => this.running && abort(this.running, exec.asyncState().abortedBy as ErrorReply),
    );
    let ran: Promise<void> | boolean = false;
    const run = (): void | Promise<void> => {
      this.replies.release();
      this.replies.header(ARRAY, this.entries.length);
      this.postponed = [];
      const rest = this.runFrom(0, exec);
      ran = rest ?? true;
      return rest;
    };
    try {
      if (this.spoiled) throw errorReply.transactionAborted;
      this.atomic = app.transaction !== undefined;
      const outcome = await (app.transaction ? app.transaction(run, session.hookContext(runtime)) : run());
      if (ran === false) {
        if (outcome !== null) throw new TypeError("the transaction hook neither called run nor gave null");
        writeResp(this.replies, { type: "null-array" }, session.protocol);
      }
      await ran;
      if (this.postponed.length > 0) await this.runPostponed(exec);
      return new Encoded(this.replies.take());
    } catch (error) {
      await Promise.allSettled([ran]);
      return rethrowPlainly(error);
    } finally {
      this.discard();
    }
  }

  /** Runs the calls from `index` on. Gives a promise only if it has to wait. */
  private runFrom(index: number, exec: Call): Promise<void> | undefined {
    const { load } = this.host.runtime;
    const sliceStart = load.readClock();
    for (let i = index; i < this.entries.length; i++) {
      // A transaction that ran only some of its calls must not be committed.
      if (exec.done) throw exec.signal.reason;
      // Inside a transaction nothing else may come in between, however long it takes.
      if (!this.atomic && load.now - sliceStart > SLICE_MS) return nextTurn().then(() => this.runFrom(i, exec));
      const entry = this.entries[i];
      if (this.atomic && entry.route.afterCommit) {
        this.postponed.push({ entry, at: this.replies.at });
        continue;
      }
      const answered = this.runOne(entry);
      if (answered !== undefined) return answered.then(() => this.runFrom(i + 1, exec));
    }
    return undefined;
  }

  private runOne({ route, caller, firstArgument, request }: Entry): Promise<void> | undefined {
    const { host } = this;
    const call = new Call(host, caller, this);
    call.route = route;
    call.firstArgument = firstArgument;
    this.replyStart = this.replies.at;
    if (!this.atomic) {
      call.refusal = this.crowded
        ? errorReply.overloaded("memory-full", CROWDED)
        : host.runtime.memory.check(host.account);
    }
    this.running = call;
    // A transaction cannot wait for a limit, since the calls that hold the limit may be waiting for the transaction.
    if (this.atomic) start(call, request);
    else schedule(call, request, "nested");
    return call.done ? undefined : new Promise<void>((resolve) => (this.onAnswer = resolve));
  }

  /** Runs what waited for the commit, and puts each reply in its place among the others. */
  private async runPostponed(exec: Call): Promise<void> {
    const others = this.replies.take();
    let from = 0;
    for (const { entry, at } of this.postponed) {
      this.replies.append(others, from, at);
      from = at;
      if (!exec.done) await this.runOne(entry);
    }
    this.replies.append(others, from);
  }
}
