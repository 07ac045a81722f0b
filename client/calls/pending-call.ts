// One request and its reply, from the caller's promise through any number of connections.

import { performance } from "node:perf_hooks";
import { copyBytes } from "../../protocol/bytes/slabs.js";
import { Writer } from "../../protocol/bytes/writer.js";
import { ChurnMap } from "../../protocol/collections/churn-map.js";
import { callError } from "../../protocol/error-line.js";
import { encode, writeAny } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { writeBlob } from "../../protocol/resp/write.js";
import type { Metadata } from "../../server/define/context.js";
import type { RpcConnection } from "../connections/rpc-connection.js";

/** What travels in RPC.CALL's options, besides the timeout. */
export interface WireOptions {
  metadata?: Metadata;
  traceparent?: string;
  tracestate?: string;
  json?: boolean;
  fresh?: boolean;
}

/** A request's parts as RESP, without the array header. It is encoded once, so a re-sent call is the same call. */
export interface Body {
  bytes: Buffer;
  count: number;
}

const MOST_BYTES = 512 << 20;
const NO_OPTIONS = Buffer.alloc(0);

/** `words` are sent as they are, and each of `args` as msgpack. */
export function bodyOf(words: readonly (string | Uint8Array)[], args: readonly unknown[] = []): Body {
  let count = args.length;
  while (count > 0 && args[count - 1] === undefined) count--;
  const writer = new Writer();
  for (const word of words) writeBlob(writer, word);
  for (let i = 0; i < count; i++) writer.bulk(writeAny, args[i], MOST_BYTES);
  const bytes = Buffer.allocUnsafe(writer.at);
  copyBytes(writer.bytes, 0, writer.at, bytes, 0);
  writer.release();
  return { bytes, count: words.length + count };
}

/** Each signal's calls, so that a signal which many calls share has one listener and not one each. */
const watched = new WeakMap<AbortSignal, ChurnMap<() => void, () => void>>();

/** Calls `listener` when the signal aborts. Gives a function that stops this. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = watched.get(signal) ?? new ChurnMap();
  if (!watched.has(signal)) {
    watched.set(signal, listeners);
    const tellAll = (): void => {
      for (const each of listeners.toArray()) each();
    };
    signal.addEventListener("abort", tellAll, { once: true });
  }
  listeners.set(listener, listener);
  return () => void listeners.delete(listener);
}

export class PendingCall {
  done = false;
  /** Where it has been written, under which id, and in which of that socket's writes. */
  connection: RpcConnection | undefined = undefined;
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
  private timer: NodeJS.Timeout | undefined = undefined;
  private unwatch: (() => void) | undefined = undefined;

  constructor(
    readonly command: string,
    readonly body: Body,
    /** As bytes, they are all of the options, ready encoded. */
    private readonly wireOptions: WireOptions | Buffer | undefined,
    private readonly onReply: (value: RespValue, call: PendingCall) => void,
    private readonly onError: (error: unknown) => void,
  ) {}

  limit(timeout: number | undefined, signal: AbortSignal | undefined): void {
    if (timeout !== undefined) this.age = -1;
    if (timeout) {
      this.deadline = performance.now() + timeout;
      this.timer = setTimeout(() => this.expire(timeout), timeout);
    }
    if (signal === undefined) return;
    const cancel = (): void => this.giveUp("CANCELLED", "the call was cancelled", signal.reason);
    if (signal.aborted) cancel();
    else this.unwatch = onAbort(signal, cancel);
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

  giveUp(code: string, message: string, cause?: unknown): void {
    if (this.done) return;
    const { connection } = this;
    this.fail(callError(this.command, code, message, { cause, mayHaveRun: connection !== undefined }));
    // The server has the same deadline, and should tell the handler that it passed rather than that it was cancelled.
    connection?.withdraw(this, code !== "DEADLINE_EXCEEDED" || this.deadline === undefined);
  }

  private settle(): void {
    this.done = true;
    if (this.timer !== undefined) clearTimeout(this.timer);
    this.unwatch?.();
    this.unqueue?.();
  }

  succeed(value: RespValue): void {
    if (this.done) return;
    this.settle();
    try {
      this.onReply(value, this);
    } catch (error) {
      this.onError(error);
    }
  }

  fail(error: Error): void {
    if (this.done) return;
    this.settle();
    if (this.mayHaveRun && (error as { mayHaveRun?: boolean }).mayHaveRun === false) {
      const message = `${error.message.replace("; the call did not run", "")}; ${this.staysOnConnection ? "the stream had started" : "an earlier attempt may have run"}`;
      Object.assign(error, { mayHaveRun: true, message });
    }
    this.onError(error);
  }
}
