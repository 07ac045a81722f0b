// A subscription has its own connection, and reconnects when that is lost. It queues messages until they are read.

import { setTimeout as delay } from "node:timers/promises";
import { Fifo } from "../../protocol/collections/fifo.js";
import { callError } from "../../protocol/error-line.js";
import { RpcError } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { failuresAfterLoss, pauseAfter } from "../connections/backoff.js";
import type { CallOptions } from "../options.js";
import type { Reply } from "../resp/reply.js";
import type { RespConnection } from "../resp/resp-connection.js";

/** A published message. */
export interface Message {
  /** The channel that it was published to. */
  channel: string;
  /** The pattern that matched, if the subscription was to one. */
  pattern: string | undefined;
  /** The message as it was published. */
  data: Buffer;
}

/** What to listen to. */
export interface Topics {
  /** Exact names. */
  channels?: readonly string[];
  /** Globs, as for PSUBSCRIBE. */
  patterns?: readonly string[];
}

/** Messages, for `for await`. Leaving the loop closes it. */
export interface Subscription extends AsyncIterable<Message>, AsyncDisposable {
  /** Stops listening, and ends the loop once it has read what had arrived. */
  close(): Promise<void>;
}

const MOST_UNREAD_BYTES = 64 << 20;
const sizeOf = ({ data, channel }: Message): number => 256 + channel.length + data.length;

export class Subscriber implements Subscription {
  private readonly unread: Fifo<Message> = new Fifo();
  private unreadBytes = 0;
  private readonly closing: AbortController = new AbortController();
  private failure: unknown = undefined;
  private connection: RespConnection | undefined = undefined;
  /** Whether a message has come on the present connection. */
  private hasWorked = false;
  private readers: (() => void)[] = [];

  /** `open` connects to any address that works. */
  constructor(
    private readonly open: () => Promise<RespConnection>,
    private readonly topics: Topics,
    private readonly metadata: CallOptions["metadata"],
    private readonly keepAlive: number,
    private readonly onClose: () => void,
  ) {}

  /** Resolves once the server has confirmed the subscription. */
  async start(): Promise<void> {
    try {
      void this.stayConnected(await this.connect());
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  private async connect(): Promise<RespConnection> {
    const { channels = [], patterns = [] } = this.topics;
    const connection = await this.open();
    this.connection = connection;
    try {
      this.closing.signal.throwIfAborted();
      connection.onPush((push) => this.receive(push), { bytes: true });
      if (channels.length > 0) await this.ask(connection, ["SUBSCRIBE", ...channels]);
      if (patterns.length > 0) await this.ask(connection, ["PSUBSCRIBE", ...patterns]);
      return connection;
    } catch (error) {
      await connection.close({ timeout: 0 });
      throw error;
    }
  }

  /** The metadata is for the app's `identify` hook. A server that has no RPC.WITH has no such hook either. */
  private async ask(connection: RespConnection, words: string[]): Promise<unknown> {
    const { metadata } = this;
    if (metadata === undefined) return connection.send(words);
    return connection.send(["RPC.WITH", encode({ metadata }), ...words]).catch((error: RpcError) => {
      if (error.reason !== "unknown-command") throw error;
      return connection.send(words);
    });
  }

  private async stayConnected(first: RespConnection): Promise<void> {
    const { signal } = this.closing;
    let connection: RespConnection | undefined = first;
    for (let failures = 0; !signal.aborted; ) {
      if (connection === undefined) failures++;
      else {
        const since = Date.now();
        // The connection closes itself if a ping goes unanswered.
        const pings =
          this.keepAlive > 0
            ? setInterval(() => this.connection?.send(["PING"]).catch(() => {}), this.keepAlive)
            : undefined;
        await connection.closed;
        clearInterval(pings);
        failures = failuresAfterLoss(failures, Date.now() - since, this.hasWorked);
        this.hasWorked = false;
      }
      try {
        await delay(pauseAfter(failures), undefined, { signal });
        connection = await this.connect();
      } catch (error) {
        connection = undefined;
        if (error instanceof RpcError && /^(PERMISSION_DENIED|NOPERM|NOAUTH|WRONGPASS)$/.test(error.code))
          this.fail(error);
      }
    }
  }

  private receive(push: Reply<Buffer>[]): void {
    const kind = String(push[0]);
    if ((kind !== "message" && kind !== "pmessage") || !Buffer.isBuffer(push.at(-1))) return;
    this.hasWorked = true;
    const message = {
      channel: String(push.at(-2)),
      pattern: kind === "pmessage" ? String(push[1]) : undefined,
      data: push.at(-1) as Buffer,
    };
    if (this.unreadBytes > MOST_UNREAD_BYTES)
      this.fail(callError("SUBSCRIBE", "OVERLOADED", `more than ${MOST_UNREAD_BYTES} bytes of messages were not read`));
    if (this.closing.signal.aborted) return;
    this.unread.push(message);
    this.unreadBytes += sizeOf(message);
    this.wakeReaders();
  }

  private wakeReaders(): void {
    for (const wake of this.readers.splice(0)) wake();
  }

  private fail(error: unknown): void {
    this.failure ??= error;
    void this.close();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Message, void> {
    try {
      for (;;) {
        const message = this.unread.shift();
        if (message !== undefined) {
          this.unreadBytes -= sizeOf(message);
          yield message;
        } else if (this.failure !== undefined) throw this.failure;
        else if (this.closing.signal.aborted) return;
        else await new Promise<void>((wake) => this.readers.push(wake));
      }
    } finally {
      await this.close();
    }
  }

  async close(): Promise<void> {
    this.closing.abort();
    this.onClose();
    this.wakeReaders();
    await this.connection?.close({ timeout: 0 });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
