// Remembers what loading an app found on disk, so that an offload thread loads the same app after the files have changed.

import type { Format } from "./compiler/jobs.js";
import { readUtf8File } from "./files.js";

/** The texts of files, compiled code and resolved imports. It is plain data, so that it can be sent to a thread. */
export type Sources = Record<string, unknown>;

const FILE = "file ";

/** Gives the path if this key of `Sources` stands for a file that the app was loaded from. */
export const fileOfKey = (key: string): string | undefined =>
  key.startsWith(FILE) ? key.slice(FILE.length) : undefined;

/** The key of a file's compiled code. */
export const compiledKey = (path: string, format: Format): string => `${format} ${path}`;

export const isCompiledKey = (key: string): boolean => /^(module|commonjs) /.test(key);

/** Answers each question about the disk once, and keeps the answer in `sources` under a key that spells out the question. */
export class Snapshot {
  constructor(
    readonly sources: Sources,
    private readonly onAdd: (key: string, value: unknown) => void,
  ) {}

  /** Calls `find` only until it has found something. */
  remember<Value>(key: string, find: () => Value): Value {
    if (key in this.sources) return this.sources[key] as Value;
    const value = find();
    if (value !== undefined) this.add(key, value);
    return value;
  }

  add(key: string, value: unknown): void {
    this.sources[key] ??= value;
    this.onAdd(key, value);
  }

  /** Notes that the app depends on a file, which `--watch` then follows. */
  follow(path: string): void {
    this.remember(FILE + path, () => true);
  }

  text(path: string): string {
    this.follow(path);
    return this.remember(`text ${path}`, () => readUtf8File(path));
  }
}
