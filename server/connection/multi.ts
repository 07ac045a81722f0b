// MULTI, EXEC and DISCARD: calls that are queued, then run in order and answered as one array.

import { setImmediate as nextTurn } from "node:timers/promises";
import { Writer } from "../../protocol/bytes/writer.js";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeLine } from "../../protocol/resp/write.js";
import { Builtin, OK_REPLY } from "../builtins/builtin.js";
import { Call, queuedSize, type ReplyTarget, SLICE_MS } from "../call/call.js";
import { abort, start } from "../call/dispatch.js";
import { Encoded } from "../call/route.js";
import { rethrowPlainly } from "../routes/raw.js";
import type { Connection } from "./connection.js";

const QUEUED_REPLY = new Encoded(Buffer.from("+QUEUED\r\n"));
const QUEUED = new Builtin("QUEUED", "Stands in for a call that is queued.", {}, () => QUEUED_REPLY);

const MOST_BEFORE_LOGIN = 1 << 20;
const SMALL_REPLY = 256;
const CROWDED = "the batch's replies take too much memory (--max-memory)";

interface Entry {
  queued: Pick<Call, "user" | "json" | "route" | "firstArgument">;
  request: Request;
}

export class Multi implements ReplyTarget {
  /** Whether its calls are running inside the app's transaction. */
  atomic = false;
  private readonly entries: Entry[] = [];
  /** The calls that wait for the commit, each with where its reply belongs. */
  private postponed: { entry: Entry; at: number }[] = [];
  private readonly replies: Writer = new Writer();
  private size = 0;
  private spoiled = false;
  private running: Call | undefined = undefined;
  private replyStart = 0;
  private onAnswer: (() => void) | undefined = undefined;

  constructor(private readonly connection: Connection) {}

  /** Queues a call that is about to start, and leaves it to answer `QUEUED`; or gives it a refusal. */
  intercept(call: Call, request: Request): void {
    const { connection } = this;
    const { service } = connection;
    const { route } = call;
    if (call.refusal === undefined && route !== undefined) {
      if (route.inMulti === "run") return;
      const size = queuedSize(request);
      const { maxInput } = service.settings;
      if (route.inMulti === "refuse") call.refusal = errorReply.plain(`${route.name} is not allowed inside MULTI`);
      else if (this.size + size > maxInput)
        call.refusal = errorReply.tooLarge("the MULTI queue", `${maxInput} bytes`, "--max-input");
      else if (route.builtin && call.user === undefined && service.hasLogins && this.size + size > MOST_BEFORE_LOGIN) {
        call.refusal = errorReply.tooLarge("a MULTI queue with built-ins before login", `${MOST_BEFORE_LOGIN} bytes`);
      } else call.refusal = service.checkMemory(connection, size);
      if (call.refusal === undefined) {
        if (!this.spoiled) this.add(call, request, size);
        call.route = QUEUED;
        return;
      }
    }
    this.spoiled = true;
    this.entries.length = 0;
    this.account(-this.size);
  }

  private add(admitted: Call, request: Request, size: number): void {
    const { user, json, route, firstArgument } = admitted;
    this.entries.push({ queued: { user, json, route, firstArgument }, request: request.keep() });
    this.account(size);
  }

  private account(bytes: number): void {
    this.size += bytes;
    this.connection.hold(bytes);
  }

  discard(): void {
    if (this.connection.multi === this) this.connection.multi = undefined;
    this.account(-this.size);
    this.replies.release();
  }

  beginReply(): Writer {
    this.replyStart = this.replies.at;
    return this.replies;
  }

  endReply(): void {
    const { replies, replyStart } = this;
    // A transaction's calls must all run, so there it is the reply that gives way.
    if (this.atomic && this.crowded && replies.at - replyStart > SMALL_REPLY) {
      replies.at = replyStart;
      writeLine(replies, "-", new ErrorReply("REPLY_TOO_LARGE", `the call ran, but ${CROWDED}`).line);
    }
    this.account(replies.at - replyStart);
    this.onAnswer?.();
  }

  /** The replies are held until the last is there, and are copied on their way out. */
  private get crowded(): boolean {
    return this.replyStart > this.connection.service.settings.maxMemory / 4;
  }

  async run(exec: Call): Promise<Encoded> {
    const { connection } = this;
    const { service } = connection;
    connection.multi = undefined;
    exec.signal.addEventListener(
      "abort",
      () => this.running && abort(this.running, exec.asyncState().abortedBy as ErrorReply),
    );
    let ran: Promise<void> | boolean = false;
    const run = (): void | Promise<void> => {
      this.replies.release();
      this.replies.header(42, this.entries.length);
      this.postponed = [];
      const rest = this.runFrom(0, exec);
      ran = rest ?? true;
      return rest;
    };
    try {
      if (this.spoiled) throw errorReply.transactionAborted;
      this.atomic = service.app.transaction !== undefined;
      await (service.app.transaction ? service.app.transaction(run, connection.hookContext()) : run());
      if (ran === false) throw new TypeError("the transaction hook did not call run");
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
    const { service } = this.connection;
    const sliceStart = service.readClock();
    for (let i = index; i < this.entries.length; i++) {
      // A transaction that ran only some of its calls must not be committed.
      if (exec.done) throw exec.signal.reason;
      // Inside a transaction nothing else may come in between, however long it takes.
      if (!this.atomic && service.now - sliceStart > SLICE_MS) return nextTurn().then(() => this.runFrom(i, exec));
      const entry = this.entries[i];
      // PUBLISH waits for the bus, which would split a synchronous transaction, and a message cannot be rolled back.
      if (this.atomic && entry.queued.route === service.publishRoute) {
        this.postponed.push({ entry, at: this.replies.at });
        continue;
      }
      const answered = this.runOne(entry);
      if (answered !== undefined) return answered.then(() => this.runFrom(i + 1, exec));
    }
    return undefined;
  }

  private runOne({ queued, request }: Entry): Promise<void> | undefined {
    const { connection } = this;
    const call = Object.assign(new Call(connection, this, queued.user, queued.json), {
      route: queued.route,
      first: queued.firstArgument,
    });
    this.replyStart = this.replies.at;
    if (!this.atomic)
      call.refusal = this.crowded ? errorReply.overloaded(CROWDED) : connection.service.checkMemory(connection, 0);
    this.running = call;
    start(call, request);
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

const TRAITS = { barrier: true, inMulti: "run", timeout: 0 } as const;

export const MULTI: Builtin = new Builtin("MULTI", "Starts a batch.", TRAITS, ({ connection }) => {
  if (connection.multi !== undefined) throw errorReply.plain("MULTI calls can not be nested");
  connection.multi = new Multi(connection);
  return OK_REPLY;
});

export const EXEC: Builtin = new Builtin("EXEC", "Runs the batch in order.", TRAITS, (call) => {
  if (call.connection.multi === undefined) throw errorReply.plain("EXEC without MULTI");
  return call.connection.multi.run(call);
});

export const DISCARD: Builtin = new Builtin("DISCARD", "Drops the batch.", TRAITS, ({ connection }) => {
  if (connection.multi === undefined) throw errorReply.plain("DISCARD without MULTI");
  connection.multi.discard();
  return OK_REPLY;
});
