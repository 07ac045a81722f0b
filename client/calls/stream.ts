// A stream: a cursor on one connection, from which items are fetched as they are consumed and to which input is fed.

import { performance } from "node:perf_hooks";
import { callError } from "../../protocol/error-line.js";
import { RpcError } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { lostError } from "../connections/lost-error.js";
import type { Pool } from "../connections/pool.js";
import type { RpcConnection } from "../connections/rpc-connection.js";
import { ignore } from "../ignore.js";
import type { OutgoingCall } from "../options.js";
import { type ClientCallEvent, endTrace, startTrace } from "../tracing.js";
import { onAbort } from "./limits.js";
import { PendingCall } from "./pending-call.js";
import { bodyOf, wireOptionsOf } from "./request.js";
import { decodeReply } from "./unary.js";

const MOST_ITEMS = 1024;
const MOST_INPUT_BYTES = 256 << 10;
/** A reader that takes longer than this over a batch is given smaller ones. */
const BATCH_MS = 50;

type Input = AsyncIterable<unknown> | Iterable<unknown>;

/** After this long without a request, a reader that is still busy with a batch tells the server that it is there. */
const TOUCH_MS = 250;

/** Ends a stream that its reader has left. It is never shown. */
const LEFT = new Error("the stream is over");

class RemoteStream {
  /** Set once the stream has failed or is over. */
  private end: { error: unknown } | undefined = undefined;
  private cursor: { id: string; connection: RpcConnection } | undefined = undefined;
  private readonly waiting: Set<(error: unknown) => void> = new Set();
  readonly cleanups: (() => void)[] = [];
  private lastAsked = 0;

  constructor(private readonly command: string) {}

  async open(
    pool: Pool,
    call: OutgoingCall,
    args: readonly unknown[],
    wireName: Uint8Array,
    trace: ClientCallEvent | undefined,
  ): Promise<void> {
    const { command, signal, timeout } = call;
    let pending: PendingCall | undefined;
    const giveUp = (code: string, message: string, cause?: unknown): RpcError =>
      callError(command, code, message, {
        cause,
        mayHaveRun: pending?.connection !== undefined || pending?.mayHaveRun === true,
      });
    const cancel = (): void => this.stop(giveUp("CANCELLED", "the stream was cancelled", signal?.reason));
    if (signal?.aborted) cancel();
    else if (signal) this.cleanups.push(onAbort(signal, cancel));
    if (timeout) {
      const expire = (): void =>
        this.stop(giveUp("DEADLINE_EXCEEDED", `the stream did not finish within ${timeout} ms`), false);
      const timer = setTimeout(expire, timeout);
      this.cleanups.push(() => clearTimeout(timer));
    }
    await this.wait((resolve, reject) => {
      const onReply = (reply: RespValue, { connection }: PendingCall): void => {
        if (reply.type !== "integer") throw this.badReply();
        if (pool.closing) this.stop(callError(command, "CANCELLED", "the client was closed"));
        this.attach(String(reply.value), connection as RpcConnection);
        resolve(reply);
      };
      pending = new PendingCall(
        command,
        bodyOf(["RPC.ITER", wireName], args),
        wireOptionsOf(call, trace),
        onReply,
        reject,
      );
      if (timeout) pending.deadline = performance.now() + timeout;
      // Once it is sent, its cursor must be awaited, or nobody could stop the stream.
      this.cleanups.push(
        () => pending?.connection === undefined && pending?.giveUp("CANCELLED", "the stream was stopped"),
      );
      pool.submit(pending);
    });
  }

  private attach(id: string, connection: RpcConnection): void {
    this.cursor = { id, connection };
    if (this.end !== undefined) {
      this.post(["RPC.STOP", id], ignore, ignore);
      return;
    }
    const onLost = (cause: Error): void => this.stop(lostError(this.command, connection.address.label, cause, true));
    connection.streams.add(onLost);
    this.cleanups.push(() => {
      connection.streams.delete(onLost);
      connection.closeIfLeft();
    });
  }

  private badReply(): RpcError {
    return callError(this.command, "BAD_REPLY", "the reply is not what a stream's request gets");
  }

  /** A promise that also rejects as soon as the stream is stopped. */
  private wait(
    begin: (resolve: (reply: RespValue) => void, reject: (error: unknown) => void) => void,
  ): Promise<RespValue> {
    if (this.end !== undefined) return Promise.reject(this.end.error);
    let rejecter: (error: unknown) => void;
    return new Promise<RespValue>((resolve, reject) => {
      rejecter = reject;
      this.waiting.add(reject);
      begin(resolve, reject);
    }).finally(() => this.waiting.delete(rejecter));
  }

  private post(
    words: (string | Uint8Array)[],
    resolve: (reply: RespValue) => void,
    reject: (error: unknown) => void,
  ): void {
    const pending = new PendingCall(this.command, bodyOf(words), undefined, resolve, reject);
    this.lastAsked = Date.now();
    pending.staysOnConnection = true;
    // The handler has started, whatever becomes of this one request.
    pending.mayHaveRun = true;
    this.cursor?.connection.send(pending);
  }

  private ask(command: string, ...words: (string | Uint8Array)[]): Promise<RespValue> {
    return this.wait((resolve, reject) => this.post([command, this.cursor?.id ?? "", ...words], resolve, reject));
  }

  /** The next items, or undefined at the end. */
  async fetch(count: number): Promise<RespValue[] | undefined> {
    for (;;) {
      const reply = await this.ask("RPC.NEXT", String(count));
      if (reply.type === "null") continue;
      if (reply.type !== "array") throw this.badReply();
      if (reply.value.length > 0) return reply.value;
      this.cursor = undefined;
      return undefined;
    }
  }

  /** Called before each item is handed out. */
  checkIn(): void {
    if (this.end !== undefined) throw this.end.error;
    if (Date.now() - this.lastAsked > TOUCH_MS) this.post(["RPC.POLL", this.cursor?.id ?? "", "0"], ignore, ignore);
  }

  /** Sends the input as it comes, in batches while the server is behind. It never rejects: a failure stops the stream. */
  async feed(input: Input): Promise<void> {
    const batch: Buffer[] = [];
    let bytes = 0;
    let sending: Promise<void> | undefined;
    let wanted = true;
    const sendAll = async (): Promise<void> => {
      try {
        while (batch.length > 0) {
          const took = await this.ask("RPC.SEND", ...batch.slice(0, fitting(batch)));
          if (took.type !== "integer") throw this.badReply();
          for (const value of batch.splice(0, Number(took.value))) bytes -= value.length;
        }
      } catch (error) {
        wanted = false;
        // ERR: the handler has finished without reading it all, and RPC.NEXT brings its result.
        if (!(error instanceof RpcError && error.code === "ERR")) this.stop(error);
      }
      sending = undefined;
    };
    try {
      for await (const item of input) {
        if (!wanted || this.end !== undefined) return;
        const value = encode(item);
        batch.push(value);
        bytes += value.length;
        sending ??= sendAll();
        if (batch.length >= MOST_ITEMS || bytes >= MOST_INPUT_BYTES) await sending;
        if (!wanted || this.end !== undefined) return;
      }
      await sending;
      if (wanted) await this.ask("RPC.END").catch(ignore);
    } catch (error) {
      this.stop(error);
    }
  }

  /** Ends the stream here, and on the server unless that is about to by itself. */
  stop(error: unknown, tell = true): void {
    if (this.end !== undefined) return;
    this.end = { error };
    const { cursor } = this;
    if (cursor !== undefined) {
      const post = (): void => this.post(["RPC.STOP", cursor.id], ignore, ignore);
      if (tell) post();
      else setTimeout(post, 100).unref();
    }
    for (const reject of [...this.waiting]) reject(error);
    for (const cleanup of this.cleanups) cleanup();
  }
}

/** How many values go into one request: at least one, and no more than keep it small. */
function fitting(batch: Buffer[]): number {
  let count = 1;
  for (let bytes = batch[0].length; count < batch.length && bytes + batch[count].length <= MOST_INPUT_BYTES; count++)
    bytes += batch[count].length;
  return count;
}

/** Starts when it is first read. With `receives`, the first argument is the input. */
export function streamOf(
  pool: Pool,
  call: OutgoingCall,
  wireName: Uint8Array,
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
    const trace = startTrace(call.command);
    let failure: { error: unknown } | undefined;
    try {
      await stream.open(pool, call, receives ? call.args.slice(1) : call.args, wireName, trace);
      if (receives) void stream.feed(input as Input);
      for (let count = 16; ; ) {
        const batch = await stream.fetch(count);
        if (batch === undefined) return;
        const since = performance.now();
        for (const item of batch) {
          stream.checkIn();
          yield decodeReply(call.command, item);
        }
        count = performance.now() - since < BATCH_MS ? Math.min(count * 4, MOST_ITEMS) : Math.ceil(count / 4);
      }
    } catch (error) {
      if (error === LEFT) return;
      failure = { error };
      throw error;
    } finally {
      stream.stop(LEFT);
      endTrace(trace, failure);
    }
  }

  const generator = items();
  const leave = generator.return.bind(generator);
  // A generator's own `return` would wait behind a `next` that a quiet stream never answers.
  generator.return = (value) => {
    stream.stop(LEFT);
    return leave(value);
  };
  return generator;
}
