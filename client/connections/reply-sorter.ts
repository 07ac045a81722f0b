// Tells a command's answer from what a server sends besides: messages, other pushes, and all but the last confirmation.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { textOf } from "./reply.js";

/** A command that has not been answered. */
export interface Question {
  command: string;
  /** For the SUBSCRIBE family: how many confirmations answer it. Infinity until nothing of its kind is left. */
  confirmations: number;
}

/** A part is a confirmation after which more are to come. */
type Sort = "answer" | "part" | "push";

const SUBSCRIPTION = /^([ps]?)(un)?subscribe$/i;
const MESSAGE = /^[ps]?message$/;

export function questionOf(command: string, argumentCount: number): Question {
  return { command, confirmations: SUBSCRIPTION.test(command) ? argumentCount || Number.POSITIVE_INFINITY : 0 };
}

/** Whether a command, with its first argument, makes a server leave replies out or send what is no reply. */
export const breaksTurns = (name: string, detail = ""): boolean =>
  /^(P?SYNC|REPLCONF|MONITOR)$/i.test(name) || (/^client$/i.test(name) && /^reply$/i.test(detail));

export class ReplySorter {
  /** The subscribed names, by the letter before "subscribe". */
  private readonly subscribed: Record<string, Set<string>> = { "": new Set(), p: new Set(), s: new Set() };

  constructor(private protocol: 2 | 3) {}

  get listening(): boolean {
    return Object.values(this.subscribed).some((names) => names.size > 0);
  }

  /** What `value` is to the oldest question, if there is one. It must be shown every value, in order. */
  sort(value: RespValue, question: Question | undefined): Sort {
    // RESP2 has no push type. There an array is one only while the connection is subscribed, or about to be.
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
