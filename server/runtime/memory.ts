// The one ledger of the memory that a worker holds for its callers, and the decisions that --max-memory takes from it.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Settings } from "../settings/settings.js";

/** What a call is taken to cost in memory besides its request. */
export const CALL_BYTES = 512;
/** A cautious guess at the heap that one decoded value takes, with the copy that a validator makes. */
export const BYTES_PER_VALUE = 128;
/** A connection that holds no more than this is served even when memory is short, so that one hog does not stop the rest. */
export const MODEST_BYTES: number = 64 << 10;
/** Past this multiple of the memory limit, refusing calls has not been enough. */
const LAST_RESORT = 1.25;

/** What a call costs while it stands in a queue, with the copy of its request if it has one. */
export function queuedSize(request: Request | undefined): number {
  return CALL_BYTES + (request === undefined ? 0 : request.size + request.count * 16);
}

/** The bytes that one holder keeps. They also count in its parent: a call's in its connection's, and those in the worker's. */
export class Account {
  bytes = 0;

  constructor(private readonly parent: Account | undefined) {}

  /** Counts more bytes, or fewer if `bytes` is negative. */
  add(bytes: number): void {
    for (let account: Account | undefined = this; account !== undefined; account = account.parent) {
      account.bytes += bytes;
    }
  }

  set(bytes: number): void {
    this.add(bytes - this.bytes);
  }

  release(): void {
    this.add(-this.bytes);
  }
}

export class Memory {
  /** The worker's account, which is the parent of each connection's. */
  readonly total: Account = new Account(undefined);

  /** The memory that has been set aside for large arguments, and that their peers have not filled yet. */
  readonly reserved: Account = new Account(undefined);

  constructor(private readonly settings: Settings) {}

  /** Whether so little is held that a large request may be stored before it is known to be allowed. */
  get isPlentiful(): boolean {
    return this.total.bytes < this.settings.maxMemory / 16;
  }

  /** A peer can declare a size and send nothing, so only a little is set aside in all. */
  mayReserve(bytes: number): boolean {
    return this.reserved.bytes + bytes <= this.settings.maxMemory / 8;
  }

  /** How many bytes of calls may wait on one connection. */
  get queueLimit(): number {
    const { maxInput, maxMemory } = this.settings;
    return this.total.bytes > maxMemory ? Math.min(maxInput, MODEST_BYTES) : maxInput;
  }

  /** How many decoded values there is memory for. */
  get valueBudget(): number {
    return Math.min(Math.max(this.settings.maxMemory - this.total.bytes, MODEST_BYTES) / BYTES_PER_VALUE, 2 ** 29) | 0;
  }

  /** Whether so much is held that a connection must be closed. */
  get overfull(): boolean {
    const { maxMemory, maxRequest, maxReply } = this.settings;
    return this.total.bytes > maxMemory * LAST_RESORT + Math.max(maxRequest, maxReply);
  }

  /** Gives a refusal unless the connection whose account this is may take `more` bytes. */
  check(connection: Account, more = 0): ErrorReply | undefined {
    if (this.total.bytes + more <= this.settings.maxMemory || connection.bytes + more <= MODEST_BYTES) return undefined;
    return errorReply.noMemory;
  }
}
