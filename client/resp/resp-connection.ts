// A plain connection to any RESP server: respack, Redis, Valkey.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import { Fifo } from "../../protocol/collections/fifo.js";
import { callError } from "../../protocol/error-line.js";
import { ProtocolError, RpcError } from "../../protocol/errors.js";
import { isBytes, isMap, isSet } from "../../protocol/kinds.js";
import { type Reply, toReply } from "../../protocol/resp/plain.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { ARRAY } from "../../protocol/resp/value.js";
import { writeBlob } from "../../protocol/resp/write.js";
import { FRAME } from "../../protocol/rpc.js";
import { timerDelay } from "../../protocol/timer.js";
import { type Address, type ConnectionOptions, parseAddress } from "./address.js";
import { shakeHands } from "./handshake.js";
import { lostError } from "./lost-error.js";
import { errorLineOf, textOf } from "./reply.js";
import { breaksTurns, type Question, questionOf, ReplySorter } from "./reply-sorter.js";
import { RespSocket } from "./resp-socket.js";

/** One word of a command. Numbers are sent in decimal. */
export type RespArgument = string | Uint8Array | number | bigint;

/** A command's words, in which booleans are sent as 1 and 0, and arrays, Sets and Maps are flattened. */
export type RespWords = readonly (
  | RespArgument
  | boolean
  | RespWords
  | ReadonlySet<RespWords[number]>
  | ReadonlyMap<RespArgument, RespWords[number]>
)[];

/** The options of `RespConnection.open`. */
export interface RespConnectionOptions extends ConnectionOptions {
  /** The version of RESP. Default: 3. */
  protocol?: 2 | 3;
  /** Milliseconds that the server may be silent while a reply is owed, before the connection is closed. Default: 60,000; 0 for any. */
  timeout?: number;
}

interface Owed extends Question {
  /** As the caller wrote it. */
  name: string;
  batch: number;
  /** Whether the answer may come in a push frame. */
  isTagged: boolean;
  resolve(value: RespValue): void;
  reject(error: Error): void;
}

/** One connection, with replies in order. It does not reconnect: once it is lost, every command fails. */
export class RespConnection implements AsyncDisposable {
  /** Resolves when the connection has ended, with the reason. */
  readonly closed: Promise<Error>;
  private readonly socket: RespSocket;
  private readonly owed: Fifo<Owed> = new Fifo();
  private readonly listeners: Set<(push: RespValue) => void> = new Set();
  private readonly sorter: ReplySorter;
  private progressAtWatch = 0;
  private silence: NodeJS.Timeout | undefined = undefined;
  private latest: Promise<unknown> = Promise.resolve();

  private constructor(
    address: Address,
    private readonly options: RespConnectionOptions,
  ) {
    this.sorter = new ReplySorter(options.protocol ?? 3);
    let announce: (cause: Error) => void = () => {};
    this.closed = new Promise((resolve) => {
      announce = resolve;
    });
    const closed = (cause: Error): void => {
      clearTimeout(this.silence);
      for (let owed = this.owed.shift(); owed; owed = this.owed.shift()) {
        owed.reject(lostError(owed.name, address.label, cause, owed.batch < this.socket.batch));
      }
      announce(cause);
    };
    this.socket = new RespSocket(address, options, { value: (value) => this.receive(value), closed });
  }

  /** Connects, logs in, and selects the database that the URL names. The default port is Redis's, 6379. */
  static async open(url: string | URL, options: RespConnectionOptions = {}): Promise<RespConnection> {
    return RespConnection.at(parseAddress(url, options, 6379), options);
  }

  /** @internal */
  static async at(address: Address, options: RespConnectionOptions): Promise<RespConnection> {
    const connection = new RespConnection(address, options);
    await shakeHands(connection.socket, {
      protocol: options.protocol === 2 ? 2 : 3,
      selectDatabase: true,
      timeout: options.connectTimeout,
      ask: (words) => connection.send(words),
    });
    return connection;
  }

  /** Sends a command. An error reply rejects, as an `RpcError`. The SUBSCRIBE family resolves to its last confirmation. */
  send(command: readonly RespArgument[]): Promise<Reply>;
  send(command: readonly RespArgument[], options: { bytes: true }): Promise<Reply<Buffer>>;
  send(command: RespWords): Promise<Reply>;
  send(command: RespWords, options: { bytes: true }): Promise<Reply<Buffer>>;
  async send(command: RespWords, options?: { bytes: true }): Promise<Reply<Buffer>> {
    const words = wordsOf(command);
    const reply = toReply(nameOf(words), await this.sendWords(words), options?.bytes === true);
    if (reply instanceof RpcError) throw reply;
    return reply;
  }

  /** Sends commands in one write. An error reply stands in its place in the result. */
  pipeline(commands: readonly (readonly RespArgument[])[]): Promise<Reply[]>;
  pipeline(commands: readonly (readonly RespArgument[])[], options: { bytes: true }): Promise<Reply<Buffer>[]>;
  pipeline(commands: readonly RespWords[]): Promise<Reply[]>;
  pipeline(commands: readonly RespWords[], options: { bytes: true }): Promise<Reply<Buffer>[]>;
  async pipeline(commands: readonly RespWords[], options?: { bytes: true }): Promise<Reply<Buffer>[]> {
    const words = commands.map(wordsOf);
    const values = await Promise.all(words.map((command) => this.sendWords(command)));
    return values.map((value, i) => toReply(nameOf(words[i]), value, options?.bytes === true));
  }

  /** Sends a command, and gives the reply exactly as it stood on the wire, even an error. */
  sendExact(command: readonly RespArgument[]): Promise<RespValue>;
  sendExact(command: RespWords): Promise<RespValue>;
  async sendExact(command: RespWords): Promise<RespValue> {
    return this.sendWords(wordsOf(command));
  }

  /** @internal Sends an ordered RPC.CALL, and gives the reply that its frame holds. */
  sendTagged(words: readonly Word[]): Promise<RespValue> {
    return this.sendWords([...words], true);
  }

  /** @internal Sends a command that has no reply. */
  sendUnanswered(words: readonly Word[]): void {
    const writer = this.socket.writer();
    writer.header(ARRAY, words.length);
    for (const word of words) writeBlob(writer, word);
  }

  private async sendWords(words: Word[], isTagged = false): Promise<RespValue> {
    const name = nameOf(words);
    const { address, cause } = this.socket;
    if (cause !== undefined) throw lostError(name, address.label, cause, false);
    this.sendUnanswered(words);
    if (this.owed.length === 0) this.watchSilence();
    const reply = new Promise<RespValue>((resolve, reject) => {
      this.owed.push({ ...questionOf(words), name, isTagged, batch: this.socket.batch, resolve, reject });
    });
    this.latest = reply;
    return reply;
  }

  /**
   * Runs a cursor command to its end, and yields what each page holds. `before` and `after` stand around the cursor:
   * `scan(["SCAN"], ["MATCH", "user:*"])`, or `scan(["HSCAN", "key"])`, which yields fields and values by turns.
   */
  scan(before: readonly RespArgument[], after?: readonly RespArgument[]): AsyncGenerator<Reply>;
  scan(
    before: readonly RespArgument[],
    after: readonly RespArgument[],
    options: { bytes: true },
  ): AsyncGenerator<Reply<Buffer>>;
  async *scan(
    before: readonly RespArgument[],
    after: readonly RespArgument[] = [],
    options?: { bytes: true },
  ): AsyncGenerator<Reply<Buffer>> {
    let cursor = "0";
    do {
      const page = await this.send([...before, cursor, ...after], options as { bytes: true });
      if (!Array.isArray(page) || !Array.isArray(page[1])) {
        throw callError(String(before[0]), "BAD_REPLY", "the reply is not a cursor and a list");
      }
      cursor = String(page[0]);
      yield* page[1];
    } while (cursor !== "0");
  }

  /** Calls `listener` with each push, or each pub/sub message under RESP2. Gives a function that stops this. */
  onPush(listener: (push: Reply[]) => void): () => void;
  onPush(listener: (push: Reply<Buffer>[]) => void, options: { bytes: true }): () => void;
  onPush(listener: (push: never[]) => void, options?: { bytes: true }): () => void {
    // The listener runs in a microtask of its own, so that an error it throws is not taken for a broken reply.
    const deliver = (push: RespValue): void =>
      queueMicrotask(() => listener(toReply("", push, options?.bytes === true) as never[]));
    this.listeners.add(deliver);
    return () => void this.listeners.delete(deliver);
  }

  private watchSilence(): void {
    const { timeout = 60_000 } = this.options;
    if (timeout === 0) return;
    this.progressAtWatch = this.socket.progress;
    this.silence ??= setTimeout(() => {
      if (this.owed.length === 0) return;
      if (this.socket.progress !== this.progressAtWatch) this.watchSilence();
      else this.socket.close(new Error(`no reply within ${timeout} ms`));
    }, timerDelay(timeout));
    this.silence.refresh();
  }

  private receive(sent: RespValue): void {
    const owed = this.owed.first;
    const isFramed = owed?.isTagged && sent.type === "push" && textOf(sent.value[0]) === FRAME.reply;
    const value = isFramed ? sent.value[2] : sent;
    const sort = this.sorter.sort(value, owed);
    if (sort === "push") for (const listener of this.listeners) listener(value);
    if (sort !== "answer") return;
    if (owed === undefined) throw new ProtocolError(errorLineOf(value) ?? "a reply came that nothing had asked for");
    this.owed.shift()?.resolve(value);
    if (this.owed.length > 0) this.watchSilence();
  }

  /** Waits up to `timeout` milliseconds for the replies that are owed, and closes. */
  async close(options: { timeout?: number } = {}): Promise<void> {
    const { timeout = 5000 } = options;
    const shut = (): void => this.socket.close(new Error("the client was closed"));
    const timer = setTimeout(shut, timerDelay(timeout));
    await this.latest.catch(() => {});
    clearTimeout(timer);
    shut();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

type Word = string | Uint8Array;

const nameOf = ([name]: Word[]): string => (typeof name === "string" ? name : asBuffer(name).toString());

function flatten(given: Iterable<unknown>, words: Word[]): Word[] {
  for (const word of given) {
    if (typeof word === "string" || isBytes(word)) words.push(word);
    else if (typeof word === "number" || typeof word === "bigint") words.push(String(word));
    else if (typeof word === "boolean") words.push(word ? "1" : "0");
    else if (Array.isArray(word) || isMap(word) || isSet(word)) flatten(word, words);
    else {
      const type = word === null ? "null" : typeof word;
      throw new TypeError(
        `A command's words are strings, bytes, numbers, booleans, arrays, Sets or Maps, not ${type}.`,
      );
    }
  }
  return words;
}

function wordsOf(command: RespWords): Word[] {
  const words = Array.isArray(command) ? flatten(command, []) : [];
  if (words.length === 0) throw new TypeError('A command is an array of words, such as ["GET", "key"].');
  const [name, detail] = words.slice(0, 2).map((word) => (word.length > 8 ? "" : Buffer.from(word).toString()));
  if (breaksTurns(name, detail))
    throw new TypeError(
      `${name} cannot be sent like this: each command must get one reply, or later ones would get the wrong one.`,
    );
  return words;
}
