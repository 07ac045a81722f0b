// One consumer and its messages, laid out in ordered storage.
//
//   c id                        → the consumer, as JSON
//   s number status position    → a message's key: each status is a line, oldest first
//   v number key                → what was pushed, written once: time, position, the topic's size, topic, payload
//   m number key                → the message as JSON, without its payload
//
// A message that has never moved is fresh, and has only its v row, so that a push is one write. Its key follows from its
// position. The pending messages are those in the pending line, which were retried, and then the fresh ones.
//
// Flushing a line only notes how far it went, and leaves the rows to the trash. Format 1 had neither, and needs no change.

import { RpcError } from "respack";
import { keyOf, SLICE, type Storage } from "../storage/storage.js";
import { Trash } from "../storage/trash.js";

export const FORMAT_VERSION = 2;

export const STATUSES = ["pending", "active", "delayed", "completed", "failed"] as const;
export type Status = (typeof STATUSES)[number];

export interface Consumer {
  id: string;
  topics: string[];
  concurrency: number;
  createdAt: number;
  lastPullAt: number | null;
  counts: Record<Status, number>;
  /** What its rows' keys start with. A consumer that is made again under the same id gets another. */
  number: number;
  /** The positions last given out at the front and at the back of any of its lines. */
  front: number;
  back: number;
  /** No retried message is pending before this position. */
  next: number;
  /** The positions of the last fresh message that was pushed, and of the last that was pulled. */
  pushed: number;
  pulled: number;
  /** The messages of a line are gone up to this position, though their rows may still be there. */
  flushed?: Partial<Record<Status, number>>;
}

export interface Message {
  key: string;
  /** Null if it was sent to the consumer directly. */
  topic: string | null;
  status: Status;
  error?: string;
  createdAt: number;
  /** When it last entered each status. */
  times: Partial<Record<Status, number>>;
  position: number;
}

const MIDDLE = 2 ** 46;
const LONGEST_ID = 256;

export const quoted = (text: string): string => JSON.stringify(text.slice(0, 100));
const json = (value: unknown): Buffer => Buffer.from(JSON.stringify(value));
const isFresh = ({ status, position }: Message): boolean => status === "pending" && position > MIDDLE;
const consumerKey = (id: string): Buffer => keyOf("c", Buffer.from(id).subarray(0, LONGEST_ID + 1));

function noSuchMessage(key: string): never {
  throw new RpcError("ERR", `no such message ${quoted(key)}`);
}

interface Loaded {
  /** Undefined for an id that has no consumer. */
  byId: Map<string, Mailbox | undefined>;
  complete: boolean;
}

// The commands of one transaction share their consumers, so that each is read and written once for them all.
const loadedByTransaction = new WeakMap<object, Loaded>();

function loadedIn({ beforeCommit: transaction }: Storage): Loaded {
  const loaded = (transaction && loadedByTransaction.get(transaction)) ?? { byId: new Map(), complete: false };
  if (transaction !== undefined) loadedByTransaction.set(transaction, loaded);
  return loaded;
}

const [LINES] = Buffer.from("s");

/** A row of a line takes its message along. */
export const trashOf = (storage: Storage): Trash =>
  new Trash(storage, ({ key, value }) => {
    if (key[0] !== LINES) return;
    for (const table of "mv") {
      const row = keyOf(table, key.subarray(1, 7), value);
      // Reading the row counts its size as work, so that a slice has fewer messages if they are large.
      if (storage.get(row) !== undefined) storage.remove(row);
    }
  });

export class Mailbox {
  constructor(
    private readonly storage: Storage,
    readonly consumer: Consumer,
  ) {}

  static find(storage: Storage, id: string): Mailbox | undefined {
    const { byId } = loadedIn(storage);
    if (!byId.has(id)) {
      const stored = storage.get(consumerKey(id));
      byId.set(id, stored && new Mailbox(storage, JSON.parse(stored.toString())));
    }
    return byId.get(id);
  }

  static all(storage: Storage): Mailbox[] {
    const loaded = loadedIn(storage);
    for (const { key, value } of loaded.complete ? [] : storage.rows(keyOf("c"))) {
      const id = key.toString("utf8", 1);
      if (!loaded.byId.has(id)) loaded.byId.set(id, new Mailbox(storage, JSON.parse(value.toString())));
    }
    loaded.complete = true;
    return [...loaded.byId.values()].filter((mailbox) => mailbox !== undefined);
  }

  /** It is still to be saved. */
  static create(storage: Storage, id: string): Mailbox {
    if (id === "" || Buffer.byteLength(id) > LONGEST_ID)
      throw new RpcError("ERR", `a consumer's id has 1 to ${LONGEST_ID} bytes`);
    const number = Number(storage.get(keyOf("n")) ?? 0) + 1;
    storage.put(keyOf("n"), json(number));
    const counts = { pending: 0, active: 0, delayed: 0, completed: 0, failed: 0 };
    return new Mailbox(storage, {
      id,
      topics: [],
      concurrency: 0,
      createdAt: Date.now(),
      lastPullAt: null,
      counts,
      number,
      front: MIDDLE,
      back: MIDDLE,
      next: MIDDLE,
      pushed: MIDDLE,
      pulled: MIDDLE,
    });
  }

  private readonly store = (): void => this.storage.put(consumerKey(this.consumer.id), json(this.consumer));

  save(): void {
    loadedIn(this.storage).byId.set(this.consumer.id, this);
    this.storage.beforeCommit?.add(this.store);
  }

  destroy(): void {
    loadedIn(this.storage).byId.set(this.consumer.id, undefined);
    this.storage.beforeCommit?.delete(this.store);
    for (const table of "smv") trashOf(this.storage).discard(keyOf(table, this.consumer.number));
    this.storage.remove(consumerKey(this.consumer.id));
  }

  flush(status: "completed" | "failed"): void {
    const { consumer } = this;
    if (consumer.counts[status] === 0) return;
    const line = this.line(status);
    consumer.counts[status] = 0;
    consumer.flushed = { ...consumer.flushed, [status]: consumer.back };
    trashOf(this.storage).discard(line, [keyOf(line, consumer.back + 1), keyOf(line, "\xff")]);
  }

  /** Retries some of the failed messages up to a position, the newest first. Gives the position to go on from, if any are left. */
  retrySome(upTo: number): number | undefined {
    const line = this.line("failed");
    const lastStep = this.storage.steps + SLICE;
    for (const { key, value } of this.storage.rowsDown(line, keyOf(line, upTo))) {
      const position = key.readUIntBE(line.length, 6);
      if (position <= this.flushedTo("failed")) break;
      if (this.storage.steps > lastStep) return position;
      this.move(this.message(value.toString(), "failed"), "pending");
    }
    return undefined;
  }

  private flushedTo(status: Status): number {
    return this.consumer.flushed?.[status] ?? 0;
  }

  get hasRoom(): boolean {
    const { concurrency, counts } = this.consumer;
    return concurrency === 0 || counts.active < concurrency;
  }

  private row(table: "m" | "v", key: string): Buffer {
    return keyOf(table, this.consumer.number, Buffer.from(key).subarray(0, 64));
  }

  private line(status: Status): Buffer {
    return keyOf("s", this.consumer.number, String(STATUSES.indexOf(status)));
  }

  *keys(status: Status): Generator<string> {
    if (this.consumer.counts[status] === 0) return;
    yield* status === "pending" ? this.pendingKeys() : this.keysInLine(status, this.flushedTo(status) + 1);
  }

  private *keysInLine(status: Status, from: number): Generator<string> {
    const line = this.line(status);
    for (const { value } of this.storage.rows(line, keyOf(line, from))) yield value.toString();
  }

  private *pendingKeys(): Generator<string> {
    const { next, pulled, pushed } = this.consumer;
    // From the line's start, storage would have to walk past the messages that were pulled lately.
    if (next < MIDDLE) yield* this.keysInLine("pending", next);
    for (let position = pulled + 1; position <= pushed; position++) {
      const key = this.keyAt(position);
      if (this.storage.has(this.row("v", key))) yield key;
      else {
        // Any number of messages may have been deleted here.
        const [next] = this.storage.rows(keyOf("v", this.consumer.number), this.row("v", key));
        position = next === undefined ? pushed : next.value.readUIntBE(6, 6) - 1;
      }
    }
  }

  // In the order of arrival, so that a burst of pushes touches few pages.
  private keyAt(position: number): string {
    return `${this.consumer.number.toString(36)}-${(position - MIDDLE).toString(36).padStart(9, "0")}`;
  }

  *messages(status: Status): Generator<Message> {
    for (const key of this.keys(status)) yield this.message(key, status);
  }

  /** Throws unless there is such a message, in one of these statuses. */
  message(key: string, ...statuses: Status[]): Message {
    const stored = this.storage.get(this.row("m", key));
    const message: Message = stored === undefined ? this.asPushed(key).message : JSON.parse(stored.toString());
    if (message.position <= this.flushedTo(message.status)) noSuchMessage(key);
    if (!statuses.includes(message.status))
      throw new RpcError("ERR", `the message ${quoted(key)} is ${message.status}, not ${statuses.join(" or ")}`);
    return message;
  }

  private asPushed(key: string): { message: Message; payload: Buffer } {
    const stored = this.storage.get(this.row("v", key)) ?? noSuchMessage(key);
    const [createdAt, position, size] = [0, 6, 12].map((at) => stored.readUIntBE(at, 6));
    const topic = size === 0 ? null : stored.toString("utf8", 18, 18 + size);
    const message: Message = { key, topic, status: "pending", createdAt, times: { pending: createdAt }, position };
    return { message, payload: stored.subarray(18 + size) };
  }

  /** A message as callers see it. */
  show({ key, topic, status, error, createdAt, times }: Message): object {
    const moments = Object.entries({ created: createdAt, ...times }).map(([name, time]) => [
      `${name}At`,
      new Date(time).toISOString(),
    ]);
    return {
      key,
      topic,
      value: String(this.asPushed(key).payload),
      status,
      error,
      ...Object.fromEntries(moments),
    };
  }

  /** `topic` is empty for a message that is sent to the consumer directly. */
  add(topic: Buffer, payload: Buffer): string {
    const position = ++this.consumer.pushed;
    const key = this.keyAt(position);
    this.storage.put(keyOf("v", this.consumer.number, key), keyOf(Date.now(), position, topic.length, topic, payload));
    this.consumer.counts.pending++;
    return key;
  }

  /** Makes the oldest pending message active. */
  pull(): Message | undefined {
    const [message] = this.messages("pending");
    if (message === undefined) return undefined;
    if (isFresh(message)) this.consumer.pulled = message.position;
    this.consumer.next = Math.min(message.position + 1, MIDDLE);
    this.move(message, "active");
    return message;
  }

  /** It goes to the back of its new line, or to the front if it is pending again. */
  move(message: Message, status: Status): void {
    this.leave(message);
    message.status = status;
    message.times[status] = Date.now();
    message.position = status === "pending" ? --this.consumer.front : ++this.consumer.back;
    this.enter(message);
    this.storage.put(this.row("m", message.key), json(message));
  }

  delete(message: Message): void {
    this.leave(message);
    for (const table of ["m", "v"] as const) this.storage.remove(this.row(table, message.key));
  }

  private enter({ key, status, position }: Message): void {
    if (status === "pending") this.consumer.next = Math.min(this.consumer.next, position);
    this.consumer.counts[status]++;
    this.storage.put(keyOf(this.line(status), position), keyOf(key));
  }

  private leave(message: Message): void {
    this.consumer.counts[message.status]--;
    if (!isFresh(message)) this.storage.remove(keyOf(this.line(message.status), message.position));
  }
}
