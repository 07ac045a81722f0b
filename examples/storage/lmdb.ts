// Storage on lmdb and its journal. The writes of one turn of the event loop share a transaction, and so one sync.

import { RpcError } from "respack";
import { Effort, TookTooLong } from "./effort.js";
import { InDoubt } from "./journal.js";
import type { Row, Storage } from "./storage.js";
import { Tables } from "./tables.js";

interface Job {
  work(): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** A transaction that has taken this many steps leaves the other writes to the next one. */
const ENOUGH_STEPS = 50_000;

export class LmdbStorage implements Storage {
  beforeCommit: Set<() => void> | undefined = undefined;
  private readonly tables: Tables;
  private readonly effort = new Effort();
  private jobs: Job[] = [];
  /** How many writes recent commits had, and how long it is worth waiting for as many, in milliseconds. */
  private crowd = 0;
  private patience = 0;
  /** Set when something has failed half-way, so that the transaction must not be committed. */
  private fault: unknown = undefined;

  constructor(folder: string) {
    this.tables = new Tables(folder, this.effort);
  }

  get steps(): number {
    return this.effort.steps;
  }

  spend(steps: number): void {
    this.effort.spend(steps);
  }

  versionOf(table: number): number {
    return this.tables.versionOf(table);
  }

  get(key: Buffer): Buffer | undefined {
    return this.tables.get(key);
  }

  has(key: Buffer): boolean {
    return this.tables.has(key);
  }

  rows(prefix: Buffer, from?: Buffer): Iterable<Row> {
    return this.tables.rows(prefix, from, false);
  }

  rowsDown(prefix: Buffer, from?: Buffer): Iterable<Row> {
    return this.tables.rows(prefix, from, true);
  }

  put(key: Buffer, value: Buffer): void {
    this.tables.set(key, value);
  }

  remove(key: Buffer): void {
    this.tables.set(key, undefined);
  }

  read<T>(work: () => T): T {
    if (!this.beforeCommit) {
      this.tables.refresh();
      this.effort.reset("read");
    }
    return work();
  }

  write<T>(work: () => T): T | Promise<T> {
    if (this.beforeCommit) return this.attempt(work);
    return new Promise<T>((resolve, reject) => {
      if (this.jobs.push({ work, resolve, reject }) === 1) this.gather(performance.now() + this.patience);
    });
  }

  // Callers whom the last commit answered are about to write again, and one sync for them all is cheaper than two.
  private gather(until: number): void {
    setImmediate(() =>
      this.jobs.length < this.crowd && performance.now() < until ? this.gather(until) : this.commit(),
    );
  }

  private attempt<T>(work: () => T): T {
    try {
      const result = work();
      if (result instanceof Promise)
        throw new TypeError("a write must be synchronous, or the commit would cut it in two");
      return result;
    } catch (error) {
      if (!(error instanceof RpcError) || error instanceof TookTooLong) this.fault ??= error;
      throw error;
    }
  }

  private commit(): void {
    const jobs = this.jobs.splice(0);
    const answers: (() => void)[] = [];
    const began = performance.now();
    this.crowd = Math.max(jobs.length + Math.sign(jobs.length - 1), Math.floor(this.crowd * 0.9));
    const lastSteps = new Set<() => void>();
    this.beforeCommit = lastSteps;
    this.effort.reset("write");
    try {
      this.tables.transact(() => {
        for (const { work, resolve, reject } of jobs) {
          try {
            answers.push(resolve.bind(undefined, this.attempt(work)));
          } catch (error) {
            answers.push(() => reject(error));
          }
          if (this.fault !== undefined) throw this.fault;
          if (this.effort.steps > ENOUGH_STEPS) break;
        }
        this.postpone(jobs.splice(answers.length));
        for (const step of lastSteps) step();
      });
      for (const answer of answers) answer();
    } catch (error) {
      const outcome = error instanceof InDoubt ? "may or may not have been" : "was not";
      for (const { reject } of jobs)
        reject(new RpcError("ERR", `the write ${outcome} stored: ${(error as Error).message}`));
    } finally {
      this.patience = Math.min(2, (performance.now() - began) / 3);
      this.beforeCommit = undefined;
      this.fault = undefined;
    }
  }

  private postpone(jobs: Job[]): void {
    if (jobs.length === 0) return;
    if (this.jobs.length === 0) this.gather(0);
    this.jobs = [...jobs, ...this.jobs];
  }

  async close(): Promise<void> {
    await this.write(() => {});
    await this.tables.close();
  }
}
