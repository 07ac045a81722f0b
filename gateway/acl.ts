// Which commands a token may run.

import { wireName } from "../protocol/resp/request.js";
import { WRAPPERS } from "../protocol/wrappers.js";

/** These commands are always allowed, because they act only on what an allowed command has started. */
const FOLLOW_UPS: ReadonlySet<string> = new Set([
  "RPC.NEXT",
  "RPC.POLL",
  "RPC.SEND",
  "RPC.END",
  "RPC.STOP",
  "RPC.CANCEL",
]);
/**
 * Matches a name that some server might trim, cut short, or read with another letter. That server would then run a
 * command that the rule has not checked.
 */
const AMBIGUOUS = /^$|[\s\p{Cc}\ufffd\u0130]/u;
const LONGEST_NAME = 1024;

// Servers written in Go fold the case of all of Unicode. To them, the Kelvin sign is a K.
const folded = (name: string): string => name.toUpperCase().toLowerCase();

export const isPlainName = (name: string): boolean => name.length <= LONGEST_NAME && !AMBIGUOUS.test(name);

export class Rule {
  private readonly except: ReadonlySet<string>;

  constructor(
    private readonly access: "allow" | "disallow",
    except: readonly string[],
  ) {
    this.except = new Set(except.map(access === "allow" ? folded : wireName));
  }

  /** `name` is as `wireName` gives it. */
  permits(name: string): boolean {
    if (!isPlainName(name)) return false;
    if (this.access === "allow") return this.except.size === 0 || !this.except.has(folded(name));
    return this.except.has(name) || WRAPPERS.has(name) || FOLLOW_UPS.has(name);
  }
}
