// Drives a stream's cursor on the server: fetches its items, feeds its input in batches, and stops it.
// The typed client, the gateway's event streams and the CLI each supply their own way to send a request.

import { callError } from "../../protocol/error-line.js";
import { RpcError } from "../../protocol/errors.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { ignore } from "../ignore.js";

type Word = string | Buffer;

/** Sends requests on the connection that has the cursor. */
export interface CursorRequests {
  /** Gives the reply. An error reply rejects, as an `RpcError`. */
  ask(words: readonly Word[]): Promise<RespValue>;
  /** Sends a request whose reply nobody needs. Default: `ask`, with the outcome ignored. */
  tell?(words: readonly Word[]): void;
}

/** What a fetch gives: at least one item, "quiet" if no item is ready yet, or "ended". */
export type Fetched = RespValue[] | "quiet" | "ended";

/** When reading the input pauses until the server has taken what was read. Lengths are those of the encoded values. */
export interface InputLimits {
  /** How many values may wait. */
  count: number;
  /** The total length that may wait. It also bounds a request that holds more than one value. */
  totalLength: number;
  /** Reading pauses after any value that is longer than this. */
  valueLength: number;
}

export interface Input<Item> {
  items: AsyncIterable<Item> | Iterable<Item>;
  encode(item: Item): Word;
  limits: InputLimits;
  /** Called if the input throws, or if the server refuses a value. */
  onFailure(error: unknown): void;
}

export class Cursor {
  private readonly id: string;
  private wantsInput = true;

  /** `opened` is the reply to RPC.ITER. `command` is the stream's name, for errors. */
  constructor(
    private readonly command: string,
    opened: RespValue,
    private readonly requests: CursorRequests,
  ) {
    if (opened.type !== "integer") throw this.badReply();
    this.id = String(opened.value);
  }

  /** Fetches up to `count` items. The server waits a while for the first item. */
  next(count: number): Promise<Fetched> {
    return this.fetch("RPC.NEXT", count);
  }

  /** Fetches up to `count` items that are ready now. */
  poll(count: number): Promise<Fetched> {
    return this.fetch("RPC.POLL", count);
  }

  /** Tells the server that the reader is still there, so that the cursor does not time out. */
  keepAlive(): void {
    this.tell(["RPC.POLL", this.id, "0"]);
  }

  /** Ends the stream on the server. */
  stop(): void {
    this.tell(["RPC.STOP", this.id]);
  }

  /** Sends the input as it comes, and then ends it. Values that come during a request form the next batch. It never rejects. */
  async feed<Item>({ items, encode, limits, onFailure }: Input<Item>): Promise<void> {
    const batch: Word[] = [];
    let length = 0;
    let sending: Promise<void> | undefined;
    const sendAll = async (): Promise<void> => {
      try {
        while (batch.length > 0) {
          const values = batch.slice(0, countFitting(batch, limits.totalLength));
          const taken = await this.requests.ask(["RPC.SEND", this.id, ...values]);
          if (taken.type !== "integer") throw this.badReply();
          for (const value of batch.splice(0, Number(taken.value))) length -= value.length;
        }
      } catch (error) {
        this.stopFeeding();
        // ERR means that the handler has finished without reading all its input. A fetch still brings its result.
        if (!(error instanceof RpcError && error.code === "ERR")) onFailure(error);
      }
      sending = undefined;
    };
    try {
      for await (const item of items) {
        if (!this.wantsInput) return;
        const value = encode(item);
        batch.push(value);
        length += value.length;
        sending ??= sendAll();
        if (batch.length >= limits.count || length >= limits.totalLength || value.length > limits.valueLength)
          await sending;
        if (!this.wantsInput) return;
      }
      await sending;
      if (this.wantsInput) await this.requests.ask(["RPC.END", this.id]).catch(ignore);
    } catch (error) {
      onFailure(error);
    }
  }

  /** Makes `feed` return at the input's next item. */
  stopFeeding(): void {
    this.wantsInput = false;
  }

  private async fetch(name: "RPC.NEXT" | "RPC.POLL", count: number): Promise<Fetched> {
    const reply = await this.requests.ask([name, this.id, String(count)]);
    if (reply.type === "array") return reply.value.length > 0 ? reply.value : "ended";
    // A connection that was switched to RESP2 gets one of the older forms of null.
    if (reply.type === "null" || reply.type === "null-bulk" || reply.type === "null-array") return "quiet";
    throw this.badReply();
  }

  private tell(words: readonly Word[]): void {
    if (this.requests.tell) this.requests.tell(words);
    else this.requests.ask(words).catch(ignore);
  }

  private badReply(): RpcError {
    return callError(this.command, "BAD_REPLY", "the reply is not what a stream's request gets");
  }
}

/** How many values from the start of `batch` fit in `mostLength`. The first value always counts. */
function countFitting(batch: readonly Word[], mostLength: number): number {
  let count = 1;
  for (let length = batch[0].length; count < batch.length && length + batch[count].length <= mostLength; count++)
    length += batch[count].length;
  return count;
}
