// What the 16 databases share: where each one's rows are, how many keys it has, and the trash.
//
//   d      → the catalogue, as JSON
//   id     → the last number that was given to an entry or a tag
//   n tag  → how many keys a database has, and how many of them have an expiry
//
// A database's rows have its tag in their keys. That is its number until it is flushed, which gives it a new tag.

import { keyOf, type Storage } from "../../storage/storage.js";
import { Trash } from "../../storage/trash.js";
import { unscheduleMember } from "./rows.js";

export const FORMAT_VERSION = 2;
export const DATABASES = 16;

interface Catalogue {
  tags: string[];
  /** Whether any key may be watched. While none is, a write need not look. */
  watched: boolean;
}

export interface Counts {
  keys: number;
  expiring: number;
}

const CATALOGUE = keyOf("d");
const LAST_ID = keyOf("id");
const UNCHANGED: Catalogue = {
  tags: Array.from({ length: DATABASES }, (_, db) => String.fromCharCode(db)),
  watched: false,
};

export class Databases {
  readonly trash: Trash;
  private cached = UNCHANGED;
  private cachedVersion = -1;
  /** The counts that a transaction has changed, by tag. Each is written once, before the commit. */
  private changed: { transaction?: object; counts: Map<string, Counts> } = { counts: new Map() };

  constructor(readonly storage: Storage) {
    this.trash = new Trash(storage, (row) => unscheduleMember(storage, row));
  }

  get catalogue(): Catalogue {
    const version = this.storage.versionOf(CATALOGUE[0]);
    if (version !== this.cachedVersion) {
      const stored = this.storage.get(CATALOGUE);
      this.cached = stored === undefined ? UNCHANGED : JSON.parse(stored.toString());
      this.cachedVersion = version;
    }
    return this.cached;
  }

  amend(change: Partial<Catalogue>): void {
    this.storage.put(CATALOGUE, Buffer.from(JSON.stringify({ ...this.catalogue, ...change })));
  }

  newId(): number {
    const id = (this.storage.get(LAST_ID)?.readUIntBE(0, 6) ?? 0) + 1;
    this.storage.put(LAST_ID, keyOf(id));
    return id;
  }

  /** They include the keys that have expired and are not yet swept. */
  countsOf(tag: string): Counts {
    const { transaction, counts } = this.changed;
    const pending = transaction === this.storage.beforeCommit ? counts.get(tag) : undefined;
    if (pending !== undefined) return pending;
    const stored = this.storage.get(keyOf("n", tag));
    return { keys: stored?.readUIntBE(0, 6) ?? 0, expiring: stored?.readUIntBE(6, 6) ?? 0 };
  }

  addToCounts(tag: string, keys: number, expiring: number): void {
    const before = this.countsOf(tag);
    const transaction = this.storage.beforeCommit;
    if (this.changed.transaction !== transaction) this.changed = { transaction, counts: new Map() };
    this.changed.counts.set(tag, { keys: before.keys + keys, expiring: before.expiring + expiring });
    transaction?.add(this.storeCounts);
  }

  private readonly storeCounts = (): void => {
    for (const [tag, { keys, expiring }] of this.changed.counts) {
      if (keys === 0) this.storage.remove(keyOf("n", tag));
      else this.storage.put(keyOf("n", tag), keyOf(keys, expiring));
    }
  };

  flush(db: number): void {
    const { tags } = this.catalogue;
    const { keys, expiring } = this.countsOf(tags[db]);
    if (keys === 0) return;
    this.addToCounts(tags[db], -keys, -expiring);
    for (const table of "kmx") this.trash.discard(keyOf(table, tags[db]));
    this.amend({ tags: tags.with(db, keyOf(String.fromCharCode(DATABASES), this.newId()).toString("latin1")) });
  }
}
