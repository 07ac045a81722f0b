// The kinds of value that a setting can have, and how each is read from text or from an option.

import { SetupError } from "../../protocol/errors.js";
import { LONGEST_DELAY } from "../../protocol/timer.js";
import { parseNetwork } from "./networks.js";

export interface Kind<Value, Given> {
  /** Stands for the value in --help. A toggle has none. */
  placeholder: string | undefined;
  /** Completes "must be …". */
  expected: string;
  /** Gives undefined for a value that is not of this kind. */
  parse(given: unknown): Value | undefined;
  /** Whether its flag may be given several times. */
  repeatable?: boolean;
  readonly given?: Given;
}

/** `source` is what the user has set: a flag, a variable or an option. */
export function readAs<Value>(kind: Kind<Value, unknown>, given: unknown, source: string): Value {
  const value = kind.parse(given);
  if (value !== undefined) return value;
  // What stands before an @ may be a password.
  throw new SetupError(
    `${source} must be ${kind.expected}, but is ${JSON.stringify(String(given).replace(/.*@/s, "...@"))}.`,
  );
}

const within = (n: number, least: number, most: number): number | undefined =>
  Number.isInteger(n) && n >= least && n <= most ? n : undefined;

/** Reads a number with a unit, which is a key of `units`. A number given as such is in the smallest unit. */
function measure(given: unknown, units: Record<string, number>): number {
  if (typeof given === "number") return given;
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(String(given).trim().toLowerCase()) ?? [];
  if (amount === "0" && unit === "") return 0;
  return Object.hasOwn(units, unit) ? Math.round(Number(amount) * units[unit]) : Number.NaN;
}

export const text = (placeholder: string): Kind<string, string> => ({
  placeholder,
  expected: "text that is not empty",
  parse: (given) => (typeof given === "string" && given !== "" ? given : undefined),
});

export const list = (placeholder: string): Kind<string[], string | readonly string[]> => ({
  placeholder,
  expected: "one or more names that are not empty",
  repeatable: true,
  parse(given) {
    const names: unknown = typeof given === "string" ? given.split(",").map((name) => name.trim()) : given;
    return Array.isArray(names) && names.every((name) => typeof name === "string" && name !== "") ? names : undefined;
  },
});

export const count = (least: number, most = 2 ** 31 - 1): Kind<number, number> => ({
  placeholder: "N",
  expected: `a whole number from ${least} to ${most}`,
  parse: (given) => (/^\s*\d+\s*$/.test(String(given)) ? within(Number(given), least, most) : undefined),
});

const BYTES = { "": 1, b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 };

export const size = (most = 2 ** 40): Kind<number, number | string> => ({
  placeholder: "SIZE",
  expected: `a size such as 4096, 64KiB or 16MiB, from 1 byte to ${most / 2 ** 20}MiB`,
  parse: (given) => within(measure(given, BYTES), 1, most),
});

// A bare number on a command line means seconds to some and milliseconds to others, so it is refused.
export const duration = (least = 0): Kind<number, number | string> => ({
  placeholder: "TIME",
  expected: `a time with its unit, such as 500ms, 30s or 2m${least > 0 ? ", above 0" : ""}`,
  parse: (given) => within(measure(given, { ms: 1, s: 1000, m: 60_000, h: 3_600_000 }), least, LONGEST_DELAY),
});

export const toggle: Kind<boolean, boolean> = {
  placeholder: undefined,
  expected: "true or false",
  parse(given) {
    const word = String(given).trim().toLowerCase();
    if (["true", "1", "yes", "on"].includes(word)) return true;
    return ["false", "0", "no", "off"].includes(word) ? false : undefined;
  },
};

export const choice = <Word extends string>(words: readonly Word[]): Kind<Word, Word> => ({
  placeholder: "WORD",
  expected: `one of ${words.join(", ")}`,
  parse: (given) => words.find((word) => word === String(given).trim().toLowerCase()),
});

export const addresses: Kind<string[], string | readonly string[]> = {
  placeholder: "CIDRS",
  expected: "addresses or networks with commas between, such as 10.0.0.0/8,::1",
  parse(given) {
    const list = String(given)
      .split(",")
      .map((entry) => entry.trim());
    return list.every((entry) => parseNetwork(entry) !== undefined) ? list : undefined;
  },
};

export const redisUrl: Kind<string, string> = {
  placeholder: "URL",
  expected: "an address such as redis://host:6379",
  parse: (given) =>
    typeof given === "string" && /^rediss?:\/\//.test(given) && URL.canParse(given) ? given : undefined,
};
