// What the compiler's thread is asked, and what it answers.

import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";

export type Format = "module" | "commonjs";

/** A tsconfig.json, with everything that it extends. */
export interface Tsconfig {
  /** The options that bear on the emitted code or on finding imports, as TypeScript's API has them. */
  options: { baseUrl?: string; paths?: Record<string, string[]>; [name: string]: unknown };
  /** The projects that it refers to, each with the files that it includes as regular expressions. */
  references: { path: string; includes: string[] }[];
  warnings: string[];
}

export interface Import {
  /** The exports that the importer names. */
  names: string[];
  /** Whether it may use other exports too, as after `import * as`. */
  whole: boolean;
  /** Whether only `import()` asks for it. */
  lazy: boolean;
}

export interface Compiled {
  code: string;
  /** By specifier. Imports of types are not among them. */
  imports: Record<string, Import>;
  exports: string[];
  /** The specifiers after `export * from`. */
  stars: string[];
  hasTopLevelAwait: boolean;
  /** Whether it exports by `module.exports`, `exports.name` or `export =`. */
  assignsExports: boolean;
}

export type Job =
  | { kind: "tsconfig"; path: string }
  | { kind: "module"; path: string; format: Format; options: Tsconfig["options"] | undefined };

/** The digest of each file that an answer was made from. A file that was looked for in vain has an empty digest. */
export type Inputs = Record<string, string>;

export type Answer<Value> = { value: Value; inputs: Inputs } | { fault: string; inputs: Inputs };

export const digest = (content: string | Buffer): string => createHash("sha256").update(content).digest("base64url");

export function readIfThere(path: string | URL): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}

export const digestOfFile = (bytes: Buffer | undefined): string => (bytes === undefined ? "" : digest(bytes));
