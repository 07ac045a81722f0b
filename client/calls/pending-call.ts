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
}

export class PendingCall implements Limited {
  done = false;
  /** Where it has been written, under which id, and in which of that socket's writes. */
  connection: CallConnection | undefined = undefined;
  id = 0;
  batch = 0;
  resends = 0;
  /** Whether an earlier sending may have run. */
  mayHaveRun = false;
  /** Whether it must stay on its connection, as a stream's requests must. */
  staysOnConnection = false;
  /** Takes it out of the queue that it waits in. */
  unqueue: (() => void) | undefined = undefined;
  /** The seconds that it has waited, where the caller set no timeout; or -1 if that is not to be watched. */
  age = 0;
  /** When the server should give up, by `performance.now()`. */
  deadline: number | undefined = undefined;
  clearLimits: (() => void) | undefined = undefined;

  constructor(
    readonly command: string,
    readonly body: Body,
    /** As bytes, they are all of the options, ready encoded. */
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
