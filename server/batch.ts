// MULTI, EXEC and DISCARD: calls that are queued, then run in order and answered as one array.

import { setImmediate as nextTurn } from "node:timers/promises";
import { refuse } from "../protocol/errors.js";
import type { Request } from "../protocol/request.js";
import { Writer } from "../protocol/writer.js";
import { Builtin, OK_REPLY } from "./builtin.js";
import { CALL_BYTES, Call, type Replier, SLICE_MS } from "./call.js";
import type { Connection } from "./connection.js";
import { abort, start } from "./dispatch.js";
import { Encoded } from "./route.js";

const QUEUED_REPLY = new Encoded(Buffer.from("+QUEUED\r\n"));
const QUEUED = new Builtin("QUEUED", "Stands in for a call that is queued.", {}, () => QUEUED_REPLY);

export class Batch implements Replier {
  private readonly entries: { call: Call; request: Request }[] = [];
  private readonly replies: Writer = new Writer();
  private size = 0;
  private spoiled = false;
  private onAnswer: (() => void) | undefined = undefined;

  constructor(private readonly connection: Connection) {}

  /** Queues a call that is about to start, and leaves it to answer `QUEUED`; or gives it a refusal. */
  intercept(call: Call, request: Request): void {
    const { connection } = this;
    const { service } = connection;
    const { route } = call;
    if (call.refusal === undefined && route !== undefined) {
      if (route.inMulti === "run") return;
      const size = CALL_BYTES + request.size + request.count * 16;
      const { maxInput } = service.settings;
      if (route.inMulti === "refuse") call.refusal = refuse.plain(`${route.name} is not allowed inside MULTI`);
      else if (this.size + size > maxInput)
        call.refusal = refuse.tooLarge("the MULTI queue", `${maxInput} bytes`, "--max-input");
      else call.refusal = service.checkMemory(connection, size);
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
    const call = new Call(this.connection, this, admitted.user, admitted.json);
    call.route = admitted.route;
    call.first = admitted.first;
    this.entries.push({ call, request: request.keep() });
    this.account(size);
  }

  private account(bytes: number): void {
    this.size += bytes;
    this.connection.hold(bytes);
  }

  discard(): void {
    if (this.connection.batch === this) this.connection.batch = undefined;
    this.account(-this.size);
    this.replies.release();
  }

  open(): Writer {
    return this.replies;
  }

  close(): void {
    this.onAnswer?.();
  }

  async run(exec: Call): Promise<Encoded> {
    const { service } = this.connection;
    const { replies } = this;
    this.connection.batch = undefined;
    let running: Call | undefined;
    exec.signal.addEventListener(
      "abort",
      () => running && abort(running, exec.wait().abortedBy ?? refuse.cancelled("")),
    );
    try {
      if (this.spoiled) throw refuse.transactionAborted;
      replies.header(42, this.entries.length);
      let sliceStart = service.now;
      for (const { call, request } of this.entries) {
        if (service.now - sliceStart > SLICE_MS) {
          await nextTurn();
          sliceStart = service.readClock();
        }
        if (exec.done) break;
        const before = replies.at;
        running = call;
        call.since = service.now;
        start(call, request);
        if (!call.done) await new Promise<void>((resolve) => (this.onAnswer = resolve));
        this.account(replies.at - before);
      }
      return new Encoded(replies.take());
    } finally {
      this.discard();
    }
  }
}

const TRAITS = { barrier: true, inMulti: "run", timeout: 0 } as const;

export const MULTI: Builtin = new Builtin("MULTI", "Starts a batch.", TRAITS, ({ connection }) => {
  if (connection.batch !== undefined) throw refuse.plain("MULTI calls can not be nested");
  connection.batch = new Batch(connection);
  return OK_REPLY;
});

export const EXEC: Builtin = new Builtin("EXEC", "Runs the batch in order.", TRAITS, (call) => {
  if (call.connection.batch === undefined) throw refuse.plain("EXEC without MULTI");
  return call.connection.batch.run(call);
});

export const DISCARD: Builtin = new Builtin("DISCARD", "Drops the batch.", TRAITS, ({ connection }) => {
  if (connection.batch === undefined) throw refuse.plain("DISCARD without MULTI");
  connection.batch.discard();
  return OK_REPLY;
});
