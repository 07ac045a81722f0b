// The rows themselves: lmdb, and over it the recent changes, which are in the journal and in every worker's memory.
//
// An lmdb commit syncs a page for each row that it touched, and then its root: ten times what the journal's one sync takes,
// for 50 rows. So lmdb gets the changes only when the journal is full, together with the stamp of the journal's next round.
// lmdb's write lock guards both.

import { randomBytes } from "node:crypto";
import { open, type RootDatabase } from "lmdb";
import type { Effort } from "./effort.js";
import { Journal, STAMP_SIZE } from "./journal.js";
import { RecentChanges } from "./recent-changes.js";
import { type Row, stepsFor } from "./storage.js";

const STAMP = Buffer.from("\0journal");
const LONGEST_KEY = 480;
/** Sorts after any key's remainder. */
const PAST_THE_END = Buffer.alloc(LONGEST_KEY + 1, 0xff);
/** Walking past this many removed rows costs about as much as ending the round, which clears them away. */
const MOST_SKIPPED = 10_000;

const PAGE_BYTES = 1 << 20;
/** Each worker takes one of lmdb's slots for readers. A server has up to 1024 workers, and twice as many in a reload. */
const MOST_READERS = 4096;
/**
 * lmdb loads its list of free pages in quadratic time. With its default of 50,000 entries, each round took 250 ms while a set of
 * five million members was cleared, and with this it takes 45 ms. lmdb's types lack the option.
 */
const FREE_SPACE: object = { maxFreeSpaceToLoad: 5000 };

/** Where a walk through the rows under a prefix is, and whether it has given the row `at`. */
interface Walk {
  prefix: Buffer;
  at: Buffer;
  passed: boolean;
  end: Buffer;
  down: boolean;
}

interface RowChange {
  key: Buffer;
  value: Buffer | null;
}

const bytesOf = (key: string): Buffer => Buffer.from(key, "latin1");

export class Tables {
  private readonly db: RootDatabase<Buffer, Buffer>;
  private readonly journal: Journal;
  private readonly recent = new RecentChanges();
  private skipped = 0;
  /** How many rounds this worker has seen end, by which a walk can tell that what it read ahead is out of date. */
  private rounds = 0;
  /** Whether the present transaction has ended a round, and so writes to lmdb itself. */
  private direct = false;
  /** How many changes this worker has seen to the rows that start with each byte. */
  private readonly changes = new Float64Array(256);

  constructor(
    folder: string,
    private readonly effort: Effort,
  ) {
    // With overlappingSync a commit would return before it is on disk.
    this.db = open({
      path: folder,
      noSubdir: false,
      encoding: "binary",
      keyEncoding: "binary",
      overlappingSync: false,
      maxReaders: MOST_READERS,
      ...FREE_SPACE,
    });
    this.journal = new Journal(folder, this.db.doesExist(STAMP));
  }

  get(key: Buffer): Buffer | undefined {
    const newer = this.recent.get(key.toString("latin1"));
    const value = newer === undefined ? this.db.getBinary(key) : (newer ?? undefined);
    this.effort.spend(stepsFor(value));
    return value;
  }

  has(key: Buffer): boolean {
    this.effort.spend(1);
    const value = this.recent.get(key.toString("latin1"));
    return value === undefined ? this.db.doesExist(key) : value !== null;
  }

  versionOf(table: number): number {
    return this.changes[table] + this.rounds;
  }

  /** Merges lmdb's rows with the recent changes. It reads lmdb in pages, so that no cursor is open while the caller writes. */
  *rows(prefix: Buffer, from: Buffer | undefined, down: boolean): Generator<Row> {
    const top = Buffer.concat([prefix, PAST_THE_END]);
    const walk: Walk = { prefix, at: from ?? (down ? top : prefix), passed: false, end: down ? prefix : top, down };
    let [round, limit, more] = [-1, 1, true];
    let page: Row[] = [];
    let newer: RowChange | undefined;
    for (;;) {
      if (round !== this.rounds) [page, round, more, newer] = [[], this.rounds, true, this.nextChange(walk)];
      if (page.length === 0 && more) {
        [page, more] = this.nextPage(walk, limit);
        limit = Math.min(limit * 8, 512);
      }
      const older = page.at(-1);
      const order = newer === undefined ? 1 : older === undefined ? -1 : newer.key.compare(older.key) * (down ? -1 : 1);
      const next = order > 0 ? older : newer;
      if (next === undefined) return;
      walk.at = next.key;
      walk.passed = true;
      if (order >= 0) page.pop();
      if (order <= 0) newer = this.nextChange(walk);
      this.effort.spend(stepsFor(next.value ?? undefined));
      if (next.value === null) this.skipped++;
      else yield next as Row;
    }
  }

  private nextChange({ prefix, at, passed, down }: Walk): RowChange | undefined {
    const change = this.recent.nearest(at.toString("latin1"), !passed, down);
    return change?.[0].startsWith(prefix.toString("latin1"))
      ? { key: bytesOf(change[0]), value: change[1] }
      : undefined;
  }

  /** The page has its first row last. */
  private nextPage({ at, passed, end, down }: Walk, limit: number): [page: Row[], more: boolean] {
    const page: Row[] = [];
    let bytes = 0;
    for (const row of this.db.getRange({ start: at, end, inclusiveEnd: true, reverse: down })) {
      if (passed && page.length === 0 && row.key.equals(at)) continue;
      bytes += row.value.length;
      if (page.push(row) === limit || bytes > PAGE_BYTES) return [page.reverse(), true];
    }
    return [page.reverse(), false];
  }

  /** Only inside `transact`. Undefined removes the row. */
  set(key: Buffer, value: Buffer | undefined): void {
    // The journal would take it, and lmdb's refusal would then keep every round from ending.
    if (key.length === 0 || key.length > LONGEST_KEY) throw new RangeError(`a key has 1 to ${LONGEST_KEY} bytes`);
    this.effort.spend(stepsFor(value));
    if (!this.direct && this.journal.add(key, value)) this.remember(key, value);
    else {
      this.endRound();
      this.changes[key[0]]++;
      this.store(key, value);
    }
  }

  /** Takes in what any worker has committed so far. */
  refresh(): void {
    // In this order, because lmdb takes its snapshot at the first read, and that must lie within the round.
    if (this.isSameRound() && this.journal.isCurrent()) return;
    do {
      // Under the lock, since a record is in the file before it is synced.
      this.db.transactionSync(() => {
        this.catchUp();
        if (!this.journal.isCurrent()) this.journal.mark(true);
      });
      this.db.resetReadTxn();
    } while (!this.isSameRound());
  }

  /** Runs `work` alone among all workers, and syncs what it changed. If this throws anything but `InDoubt`, nothing has changed. */
  transact(work: () => void): void {
    try {
      this.db.transactionSync(() => {
        this.catchUp();
        if (this.skipped > MOST_SKIPPED) this.endRound();
        work();
        this.journal.commit();
      });
    } catch (error) {
      this.beginRound(undefined);
      this.checkUsable();
      throw error;
    } finally {
      this.direct = false;
    }
  }

  /** Once lmdb has failed to write its root, it serves this process no more. Ending the worker gets a new one. */
  private checkUsable(): void {
    try {
      this.db.resetReadTxn();
      this.db.doesExist(STAMP);
    } catch (error) {
      setImmediate(() => {
        throw error;
      });
    }
  }

  async close(): Promise<void> {
    this.journal.close();
    await this.db.close();
  }

  private readonly remember = (key: Buffer, value: Buffer | undefined): void => {
    this.changes[key[0]]++;
    this.recent.set(key.toString("latin1"), value ?? null);
  };

  private store(key: Buffer, value: Buffer | null | undefined): void {
    if (value) this.db.putSync(key, value);
    else this.db.removeSync(key);
  }

  private isSameRound(): boolean {
    const stamp = this.db.getBinaryFast(STAMP);
    return stamp === undefined
      ? this.journal.stamp === undefined
      : this.journal.stamp?.compare(stamp, 0, STAMP_SIZE) === 0;
  }

  private catchUp(): void {
    if (!this.isSameRound()) this.beginRound(this.db.getBinary(STAMP));
    this.journal.replay(this.remember);
  }

  private beginRound(stamp: Buffer | undefined): void {
    this.journal.rewind(stamp);
    this.recent.clear();
    this.skipped = 0;
    this.rounds++;
  }

  private endRound(): void {
    if (this.direct) return;
    this.direct = true;
    this.journal.mark(false);
    for (const [key, value] of this.recent) this.store(bytesOf(key), value);
    const stamp = randomBytes(STAMP_SIZE);
    this.db.putSync(STAMP, stamp);
    this.beginRound(stamp);
  }
}
