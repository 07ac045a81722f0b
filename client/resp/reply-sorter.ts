// Tells a command's answer from the other values that a server sends: messages, other pushes, and confirmations. Only
// the last confirmation of a SUBSCRIBE counts as its answer.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { unwrap } from "../../protocol/wrappers.js";
import { textOf } from "./reply.js";

/** A command that has not been answered. */
export interface Question {
  command: string;
  /**
   * For the SUBSCRIBE family, how many confirmations are still to come. It is Infinity for an UNSUBSCRIBE without
   * names, which is answered once no subscription of its kind is left.
   */
  confirmations: number;
}

/** A part is a confirmation after which more are to come. */
type Sort = "answer" | "part" | "push";

const SUBSCRIPTION = /^([ps]?)(un)?subscribe$/i;
const MESSAGE = /^[ps]?message$/;

/** The command is the one that will really run, inside any wrappers. */
export function questionOf(words: readonly (string | Uint8Array)[]): Question {
  const { names, firstArgument } = unwrap(words);
  const command = names[names.length - 1];
  const argumentCount = words.length - firstArgument;
  return { command, confirmations: SUBSCRIPTION.test(command) ? argumentCount || Number.POSITIVE_INFINITY : 0 };
}

/**
 * Whether a command makes the server skip replies, or send values that are not replies. `detail` is its first argument.
 */
export const breaksTurns = (name: string, detail = ""): boolean =>
  /^(P?SYNC|REPLCONF|MONITOR)$/i.test(name) || (/^client$/i.test(name) && /^reply$/i.test(detail));

export class ReplySorter {
  /** The subscribed names, by the letter before "subscribe". */
  private readonly subscribed: Record<string, Set<string>> = { "": new Set(), p: new Set(), s: new Set() };

  constructor(private protocol: 2 | 3) {}

  get listening(): boolean {
    return Object.values(this.subscribed).some((names) => names.size > 0);
  }

  /** Says what `value` is to `question`, the oldest unanswered command. The sorter must see every value, in order. */
  sort(value: RespValue, question: Question | undefined): Sort {
    // RESP2 has no push type. In RESP2, an array can be a push only while the connection is subscribed or subscribing.
    const mayBePush = value.type === "array" && this.protocol === 2 && (this.listening || question?.confirmations);
    if (value.type === "push" || (value.type === "array" && mayBePush)) {
      const kind = textOf(value.value[0]);
      if (SUBSCRIPTION.test(kind)) return this.confirm(kind, value.value[1], question);
      if (value.type === "push" || MESSAGE.test(kind)) return "push";
    }
    const command = question?.command.toUpperCase();
    if (command === "HELLO" && (value.type === "map" || value.type === "array"))
      this.protocol = value.type === "map" ? 3 : 2;
    if (command === "RESET" && value.type === "simple") {
      for (const names of Object.values(this.subscribed)) names.clear();
      this.protocol = 2;
    }
    return "answer";
  }

  private confirm(kind: string, name: RespValue | undefined, question: Question | undefined): Sort {
    const [, family, leaving] = SUBSCRIPTION.exec(kind) as RegExpExecArray;
    const names = this.subscribed[family.toLowerCase()];
    const key = name?.type === "bulk" ? asBuffer(name.value).toString("latin1") : "";
    if (leaving) names.delete(key);
    else names.add(key);
    if (question?.command.toLowerCase() !== kind) return "push";
    const left = --question.confirmations;
    return left === 0 || (left === Number.POSITIVE_INFINITY && names.size === 0) ? "answer" : "part";
  }
}
