// Numbers as text: in arguments, and in the values that are added to.

import type { RawArguments } from "respack";
import { fail, fitsInt64 } from "../commands/kinds.js";

/** Redis keeps this many decimals of a sum. */
const DECIMALS = 17;
/** Sums are exact down to this many decimals. */
const EXACT = 60;
const DECIMAL = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;

export function integerIn(value: Buffer): bigint | undefined {
  const text = value.toString("latin1", 0, 32);
  return /^(0|-?[1-9]\d*)$/.test(text) && fitsInt64(BigInt(text)) ? BigInt(text) : undefined;
}

/** An integer of at least `least`. Redis has one complaint for a word that is too small and one that is no integer. */
export function countOf(args: RawArguments, least: number, complaint: string): number {
  const count = Number(integerIn(args.bytes()));
  return count >= least ? count : fail(complaint);
}

export const optionalCount = (args: RawArguments): number | undefined =>
  args.remaining > 0 ? countOf(args, 0, "value is out of range, must be positive") : undefined;

/** Reads `numkeys key...`. */
export function keysOf(args: RawArguments, tooFew: string): Buffer[] {
  const length = countOf(args, 1, "numkeys should be greater than 0");
  return length > args.remaining ? fail(tooFew) : Array.from({ length }, () => args.bytes());
}

export function addInteger(stored: Buffer | undefined, by: bigint, complaint: string): bigint {
  const sum = (stored === undefined ? 0n : (integerIn(stored) ?? fail(complaint))) + by;
  return fitsInt64(sum) ? sum : fail("increment or decrement would overflow");
}

/** A decimal number, or `inf` with or without a sign. */
export function floatIn(value: Buffer): number | undefined {
  const text = value.length >= 6000 ? "" : value.toString("latin1");
  if (DECIMAL.test(text)) return Number(text);
  return /^[+-]?inf(inity)?$/i.test(text) ? Number(text.replace(/inf.*/i, "Infinity")) : undefined;
}

export function numberIn(value: Buffer): number | undefined {
  const n = value.length > 400 ? undefined : floatIn(value);
  return Number.isFinite(n) ? n : undefined;
}

/** A finite decimal number, in units of its last exact decimal. */
function scaled(value: Buffer): bigint {
  const text = value.toString("latin1");
  const [, sign, whole, fraction = "", exponent = "0"] = DECIMAL.exec(text) as RegExpExecArray;
  // Any other number has an exponent that is modest for its length.
  if (Number(text) === 0) return 0n;
  const [digits, shift] = [BigInt(sign + whole + fraction), EXACT + Number(exponent) - fraction.length];
  return shift < 0 ? digits / 10n ** BigInt(-shift) : digits * 10n ** BigInt(shift);
}

/** Adds in decimal, so that 0.1 and 0.2 make 0.3. A tie rounds to the even digit, so that a number and then its negative make 0. */
export function addFloat(stored: Buffer | undefined, by: Buffer, complaint: string): Buffer {
  const old = stored === undefined ? 0 : (numberIn(stored) ?? fail(complaint));
  if (!Number.isFinite(old + (floatIn(by) ?? fail("value is not a valid float"))))
    fail("increment would produce NaN or Infinity");
  const sum = (stored === undefined ? 0n : scaled(stored)) + scaled(by);
  const [size, unit] = [sum < 0n ? -sum : sum, 10n ** BigInt(EXACT - DECIMALS)];
  const rounded = (size + unit / 2n - 1n + ((size / unit) % 2n)) / unit;
  const digits = String(rounded).padStart(DECIMALS + 1, "0");
  const text = `${digits.slice(0, -DECIMALS)}.${digits.slice(-DECIMALS)}`.replace(/\.?0*$/, "");
  return Buffer.from(sum < 0n && rounded > 0n ? `-${text}` : text);
}

/** Fifteen digits hide the error in 0.1 + 0.2. It writes no exponent. */
export function decimal(n: number): string {
  const shown = Number.isInteger(n) ? n : Number(n.toPrecision(15));
  return shown.toLocaleString("en-US", { useGrouping: false, maximumFractionDigits: DECIMALS }).replace(/^-0$/, "0");
}
