// One request and its reply, from the caller's promise through any number of connections.

import { performance } from "node:perf_hooks";
import { ownCopy } from "../../protocol/bytes/slabs.js";
import type { Writer } from "../../protocol/bytes/writer.js";
import type { CommandTraits } from "../../protocol/description.js";
import { bareTextOf, callError } from "../../protocol/error-line.js";
import { writeAny } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { writeBlob } from "../../protocol/resp/write.js";
import type { Address } from "../resp/address.js";
import type { Limited } from "./limits.js";
import { type Body, releaseBody, type WireOptions } from "./request.js";

const NO_OPTIONS = Buffer.alloc(0);
/** The timeout of a call whose caller has set none. */
const FALLBACK_TIMEOUT_SECONDS = 60;

/** What a call sees of the connection that it was written to. */
export interface CallConnection {
  readonly address: Address;
  readonly commands: ReadonlyMap<string, CommandTraits>;
  withdraw(call: PendingCall, cancel: boolean): void;
  /** The caller has waited for the call in vain. */
  timedOut(call: PendingCall): void;
}

/** Takes a bulk string in place of `onReply`, and keeps none of its bytes. */
export type OnBytes = (bytes: Buffer, start: number, end: number) => void;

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
  /** With a key, the call may be sent again although it may have run. */
  key: { value: string; givenBy: "caller" | "client" } | undefined = undefined;
  /** Whether the call must not be sent again on another connection. A stream's requests must not. */
  staysOnConnection = false;
  /** Takes the call out of the channel's queue. It is set only while the call waits there. */
  unqueue: (() => void) | undefined = undefined;
  onDone: ((call: PendingCall) => void) | undefined = undefined;
  /** Connections count this down, and give the call up at 0. Without this limit, a promise could stay pending for ever. */
  secondsLeft = FALLBACK_TIMEOUT_SECONDS;
  /** The timeout that the call is told to have missed then, in milliseconds. */
  fallbackTimeout = FALLBACK_TIMEOUT_SECONDS * 1000;
  /** When the server should give up, by `performance.now()`. */
  deadline: number | undefined = undefined;
  limits: Limited["limits"] = undefined;

  constructor(
    readonly command: string,
    readonly body: Body,
    /** A Buffer holds all the options of RPC.CALL, already encoded. */
    public wireOptions: WireOptions | Buffer | undefined,
    private readonly onReply: (value: RespValue, call: PendingCall) => void,
    private readonly onError: (error: unknown) => void,
    private readonly onBytes?: OnBytes,
  ) {}

  /** Replaces the fallback timeout, because something else limits the call to `timeout` milliseconds. 0 means never. */
  outlast(timeout: number): void {
    this.fallbackTimeout = timeout;
    this.secondsLeft = timeout === 0 ? Number.POSITIVE_INFINITY : Math.ceil(timeout / 1000) + 1;
  }

  /** Writes the options of RPC.CALL, as a bulk string. */
  writeOptions(writer: Writer, ordered: boolean): void {
    const { wireOptions, deadline } = this;
    if (!ordered && wireOptions === undefined && deadline === undefined) writeBlob(writer, NO_OPTIONS);
    else if (Buffer.isBuffer(wireOptions)) writeBlob(writer, wireOptions);
    else {
      const timeout = deadline && Math.max(1, Math.ceil(deadline - performance.now()));
      const { metadata, traceparent, tracestate, baggage } = wireOptions ?? {};
      const options = { timeout, ordered: ordered || undefined, metadata, traceparent, tracestate, baggage };
      writer.bulk(writeAny, options, Number.POSITIVE_INFINITY);
    }
  }

  /** Writes the two words that carry the key. A server that would not keep the key refuses them. */
  writeKey(writer: Writer): void {
    writeBlob(writer, "RPC.WITH");
    writer.bulk(writeAny, { idempotencyKey: this.key?.value }, Number.POSITIVE_INFINITY);
  }

  /** Whether only the server can still tell the caller if the call has run. Such a call waits for a server for as long as it may. */
  get seeksOutcome(): boolean {
    return this.key !== undefined && this.mayHaveRun;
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
    releaseBody(this.body);
    this.limits?.clear();
    this.unqueue?.();
    this.onDone?.(this);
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

  /** Like `succeed`, for a bulk string whose bytes may be overwritten once this returns. */
  succeedWith(bytes: Buffer, start: number, end: number): void {
    if (this.onBytes === undefined) this.succeed({ type: "bulk", value: ownCopy(bytes, start, end) });
    if (this.done) return;
    this.markDone();
    try {
      this.onBytes?.(bytes, start, end);
    } catch (error) {
      this.onError(error);
    }
  }

  fail(error: Error): void {
    if (this.done) return;
    this.markDone();
    if (this.mayHaveRun && (error as { mayHaveRun?: boolean }).mayHaveRun === false) {
      const message = `${bareTextOf(error)}; ${this.staysOnConnection ? "the stream had started" : "an earlier attempt may have run"}`;
      Object.assign(error, { mayHaveRun: true, message });
    }
    this.onError(error);
  }
}
