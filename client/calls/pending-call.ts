// One request and its reply, from the caller's promise through any number of connections.

import { performance } from "node:perf_hooks";
import type { CommandTraits } from "../../protocol/description.js";
import { callError } from "../../protocol/error-line.js";
import { encode } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import type { Limited } from "./limits.js";
import type { Body, WireOptions } from "./request.js";

const NO_OPTIONS = Buffer.alloc(0);

/** What a call sees of the connection that it was written to. */
export interface CallConnection {
  readonly commands: ReadonlyMap<string, CommandTraits>;
  withdraw(call: PendingCall, cancel: boolean): void;
  /** The caller has waited for the call in vain. */
  timedOut(call: PendingCall): void;
}

export class PendingCall implements Limited {
  done = false;
  /** The connection that the call has been written to. */
  connection: CallConnection | undefined = undefined;
  /** The call's id on that connection. */
  id = 0;
  /** The number of the socket write that carries the call. */
  batch = 0;
  resends = 0;
  /** When the call was written, by `performance.now()`. It is 0 if nothing needs its latency. */
  sentAt = 0;
  /** How many reads the connection had made by then. */
  readsBefore = 0;
  /** Whether an earlier attempt may have run. */
  mayHaveRun = false;
  /** Whether the call must not be sent again on another connection. A stream's requests must not. */
  staysOnConnection = false;
  /** Takes the call out of the pool's queue. It is set only while the call waits there. */
  unqueue: (() => void) | undefined = undefined;
  /** How many seconds the call has waited on connections. It is -1 if the fallback timeout does not apply. */
  age = 0;
  /** When the server should give up, by `performance.now()`. */
  deadline: number | undefined = undefined;
  clearLimits: (() => void) | undefined = undefined;

  constructor(
    readonly command: string,
    readonly body: Body,
    /** A Buffer holds all the options of RPC.CALL, already encoded. */
    public wireOptions: WireOptions | Buffer | undefined,
    private readonly onReply: (value: RespValue, call: PendingCall) => void,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Exempts the call from the connection's fallback timeout, because something else limits the call or nothing should. */
  skipFallbackTimeout(): void {
    this.age = -1;
  }

  options(ordered: boolean): Buffer {
    if (!ordered && this.wireOptions === undefined && this.deadline === undefined) return NO_OPTIONS;
    if (Buffer.isBuffer(this.wireOptions)) return this.wireOptions;
    const timeout = this.deadline && Math.max(1, Math.ceil(this.deadline - performance.now()));
    return encode({ timeout, ordered: ordered || undefined, ...this.wireOptions });
  }

  expire(timeout: number): void {
    this.giveUp("DEADLINE_EXCEEDED", `the call did not finish within ${timeout} ms`);
  }

  cancel(reason: unknown): void {
    this.giveUp("CANCELLED", "the call was cancelled", reason);
  }

  giveUp(code: string, message: string, cause?: unknown): void {
    if (this.done) return;
    const { connection } = this;
    if (code === "DEADLINE_EXCEEDED") connection?.timedOut(this);
    this.fail(callError(this.command, code, message, { cause, mayHaveRun: connection !== undefined }));
    // The server has the same deadline, and should tell the handler that it passed rather than that it was cancelled.
    connection?.withdraw(this, code !== "DEADLINE_EXCEEDED" || this.deadline === undefined);
  }

  private markDone(): void {
    this.done = true;
    this.clearLimits?.();
    this.unqueue?.();
  }

  succeed(value: RespValue): void {
    if (this.done) return;
    this.markDone();
    try {
      this.onReply(value, this);
    } catch (error) {
      this.onError(error);
    }
  }

  fail(error: Error): void {
    if (this.done) return;
    this.markDone();
    if (this.mayHaveRun && (error as { mayHaveRun?: boolean }).mayHaveRun === false) {
      const message = `${error.message.replace("; the call did not run", "")}; ${this.staysOnConnection ? "the stream had started" : "an earlier attempt may have run"}`;
      Object.assign(error, { mayHaveRun: true, message });
    }
    this.onError(error);
  }
}
