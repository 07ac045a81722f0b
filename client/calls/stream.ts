// The typed client's streams. A stream is a cursor on one connection, and fetches items as its reader consumes them.

import { performance } from "node:perf_hooks";
import { callError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import type { Channel } from "../connections/channel.js";
import type { RpcConnection } from "../connections/rpc-connection.js";
import { ignore } from "../ignore.js";
import type { CallOptions, OutgoingCall } from "../options.js";
import { lostError } from "../resp/lost-error.js";
import { type ClientCallEvent, endTrace, startTrace } from "../tracing.js";
import type { CommandCodec } from "./codec.js";
import { Cursor, type Fetched, type InputLimits } from "./cursor.js";
import { forCaller } from "./failure.js";
import type { Limited } from "./limits.js";
import { PendingCall } from "./pending-call.js";
import { type Body, bodyOf } from "./request.js";

const MOST_ITEMS = 1024;
const INPUT_LIMITS: InputLimits = { count: 1024, totalLength: 256 << 10, valueLength: Number.POSITIVE_INFINITY };
/** If the reader takes longer than this over a batch, the next batch is smaller. */
const BATCH_MS = 50;

/** After this long without a request, a reader that is still busy with a batch keeps its cursor alive. */
const KEEP_ALIVE_MS = 250;

/** The reason for stopping a stream whose reader has left. This error never reaches the caller. */
const LEFT = new Error("the stream is over");

export class RemoteStream implements Limited {
  limits: Limited["limits"] = undefined;
  /** The RPC.ITER call that opens the cursor. */
  opening: PendingCall | undefined = undefined;
  /** Set once the stream has failed or is over. */
  private end: { error: unknown } | undefined = undefined;
  inputFailure: { error: unknown } | undefined = undefined;
  /** The cursor, for as long as the server has it. */
  private liveCursor: Cursor | undefined = undefined;
  private readonly waiting: Set<(error: unknown) => void> = new Set();
  readonly cleanups: (() => void)[] = [];
  private lastAsked = 0;

  constructor(private readonly command: string) {}

  /** `body` is the RPC.ITER request. `wireOptions` are given if they have been encoded already. */
  open(
    channel: Channel,
    body: Body,
    options: CallOptions,
    trace?: ClientCallEvent,
    wireOptions?: Buffer,
  ): Promise<Cursor> {
    const { command } = this;
    return this.wait((resolve, reject) => {
      const onReply = (reply: RespValue, { connection }: PendingCall): void => {
        if (channel.closing) this.stop(callError(command, "CANCELLED", "the client was closed"));
        resolve(this.attach(reply, connection as RpcConnection));
      };
      this.opening = new PendingCall(command, body, wireOptions, onReply, reject);
      channel.submit(this.opening, options, trace, this);
    });
  }

  expire(timeout: number): void {
    // The server has the same deadline, and should tell the handler that it passed rather than that it was cancelled.
    this.stop(this.errorOf("DEADLINE_EXCEEDED", `the stream did not finish within ${timeout} ms`), false);
  }

  cancel(reason: unknown): void {
    this.stop(this.errorOf("CANCELLED", "the stream was cancelled", reason));
  }

  private errorOf(code: string, message: string, cause?: unknown): RpcError {
    const mayHaveRun = this.opening?.connection !== undefined || this.opening?.mayHaveRun === true;
    return callError(this.command, code, message, { cause, mayHaveRun });
  }

  /** Takes over the cursor that RPC.ITER has opened on `connection`. */
  private attach(opened: RespValue, connection: RpcConnection): Cursor {
    const cursor = new Cursor(this.command, opened, {
      ask: (words) => this.wait((resolve, reject) => this.send(connection, words, resolve, reject)),
      tell: (words) => this.send(connection, words, ignore, ignore),
    });
    if (this.end !== undefined) {
      cursor.stop();
      return cursor;
    }
    this.liveCursor = cursor;
    const onLost = (cause: Error): void => this.stop(lostError(this.command, connection.address.label, cause, true));
    connection.streams.add(onLost);
    this.cleanups.push(() => {
      cursor.stopFeeding();
      connection.streams.delete(onLost);
      connection.closeIfDrained();
    });
    return cursor;
  }

  /** A promise that also rejects as soon as the stream is stopped. */
  private wait<T>(begin: (resolve: (value: T) => void, reject: (error: unknown) => void) => void): Promise<T> {
    if (this.end !== undefined) return Promise.reject(this.end.error);
    let rejecter: (error: unknown) => void;
    return new Promise<T>((resolve, reject) => {
      rejecter = reject;
      this.waiting.add(reject);
      begin(resolve, reject);
    }).finally(() => this.waiting.delete(rejecter));
  }

  private send(
    connection: RpcConnection,
    words: readonly (string | Uint8Array)[],
    resolve: (reply: RespValue) => void,
    reject: (error: unknown) => void,
  ): void {
    const pending = new PendingCall(this.command, bodyOf(words), undefined, resolve, reject);
    this.lastAsked = Date.now();
    pending.staysOnConnection = true;
    // The handler has started, whatever becomes of this one request.
    pending.mayHaveRun = true;
    connection.send(pending);
  }

  /** Ends the stream on the server. The reader first gets the items that have come or are on their way, and then `error`. */
  inputFailed(error: unknown): void {
    this.inputFailure ??= { error };
    this.liveCursor?.stop();
    this.liveCursor = undefined;
  }

  async fetch(cursor: Cursor, count: number): Promise<Fetched> {
    let fetched: Fetched = "quiet";
    try {
      if (this.inputFailure === undefined) fetched = await cursor.next(count);
    } catch (error) {
      if (this.inputFailure === undefined || this.end !== undefined) throw error;
    }
    if (this.inputFailure !== undefined && typeof fetched === "string")
      throw this.end?.error ?? this.inputFailure.error;
    return fetched;
  }

  /** Called before each item is handed to the reader. It throws if the stream has been stopped. */
  beforeItem(): void {
    if (this.end !== undefined) throw this.end.error;
    if (Date.now() - this.lastAsked > KEEP_ALIVE_MS) this.liveCursor?.keepAlive();
  }

  /** Notes that the server has ended the stream, so that no RPC.STOP is needed. */
  endedOnServer(): void {
    this.liveCursor = undefined;
  }

  /** Ends the stream, here and on the server. Without `atOnce`, the server gets a moment to end the stream by itself. */
  stop(error: unknown, atOnce = true): void {
    if (this.end !== undefined) return;
    this.end = { error };
    const cursor = this.liveCursor;
    if (atOnce) cursor?.stop();
    else if (cursor !== undefined) setTimeout(() => cursor.stop(), 100).unref();
    for (const reject of [...this.waiting]) reject(error);
    this.limits?.clear();
    // An RPC.ITER that has been sent is not given up: without the cursor in its reply, nobody could stop the stream.
    if (this.opening?.connection === undefined) this.opening?.giveUp("CANCELLED", "the stream was stopped");
    for (const cleanup of this.cleanups) cleanup();
  }
}

/** The stream starts when it is first read. With `receives`, the first argument is the input. */
export function streamOf(
  channel: Channel,
  call: OutgoingCall,
  codec: CommandCodec,
  receives: boolean,
): AsyncGenerator<unknown, void> {
  const stream = new RemoteStream(call.command);
  const input = receives
    ? (call.args[0] as Partial<AsyncIterableIterator<unknown> & Iterable<unknown>> | undefined)
    : undefined;
  if (input?.[Symbol.asyncIterator]) stream.cleanups.push(() => Promise.resolve(input.return?.()).catch(ignore));

  async function* items(): AsyncGenerator<unknown, void> {
    if (receives && (typeof input !== "object" || !(input?.[Symbol.asyncIterator] ?? input?.[Symbol.iterator]))) {
      throw new TypeError(
        `${call.command} receives a stream: pass an iterable or an async iterable as its first argument.`,
      );
    }
    const trace = startTrace(call);
    let failure: { error: unknown } | undefined;
    try {
      const body = bodyOf(["RPC.ITER", codec.sentName], receives ? call.args.slice(1) : call.args);
      const cursor = await stream.open(channel, body, call, trace);
      if (receives) {
        const onFailure = (error: unknown): void => stream.inputFailed(error);
        void cursor.feed({ items: input as AsyncIterable<unknown>, encode, limits: INPUT_LIMITS, onFailure });
      }
      for (let count = 16; ; ) {
        const batch = await stream.fetch(cursor, count);
        if (batch === "quiet") continue;
        if (batch === "ended") return stream.endedOnServer();
        const since = performance.now();
        for (const item of batch) {
          stream.beforeItem();
          yield codec.read(item);
        }
        count = performance.now() - since < BATCH_MS ? Math.min(count * 4, MOST_ITEMS) : Math.ceil(count / 4);
      }
    } catch (error) {
      if (error === LEFT) return;
      failure = { error };
      throw error === stream.inputFailure?.error ? error : forCaller(error, call);
    } finally {
      stream.stop(LEFT);
      endTrace(trace, stream.opening?.connection?.address, failure);
    }
  }

  const generator = items();
  const leave = generator.return.bind(generator);
  // A generator's own `return` waits for a pending `next`, and a quiet stream never answers that `next`.
  generator.return = (value) => {
    stream.stop(LEFT);
    return leave(value);
  };
  return generator;
}
