// What a caller has set on its connection, in a form that can be set again on another.

import type { Words } from "../../client/resp/handshake.js";

const word = (given: string | Buffer | undefined): string => String(given).toUpperCase();

/**
 * The settings that a command makes. A later setting with the same key replaces an earlier setting. `args` are the
 * words after the command's name.
 */
export function settingsIn(name: string, args: Words): [key: string, words: Words][] {
  if (name === "AUTH" || name === "SELECT") return [[name, [name, ...args]]];
  if (name === "READONLY" || name === "READWRITE") return [["READONLY", [name]]];
  if (name === "CLIENT" && /^(SETNAME|NO-EVICT|NO-TOUCH)$/.test(word(args[0])))
    return [[word(args[0]), [name, ...args]]];
  if (name !== "HELLO" || args.length === 0) return [];
  // HELLO is split into its settings, because a later HELLO keeps the login and the name that an earlier HELLO set.
  const options: ReturnType<typeof settingsIn> = [];
  for (let at = 1; at < args.length; at += word(args[at]) === "AUTH" ? 3 : 2) {
    if (word(args[at]) === "AUTH") options.unshift(...settingsIn("AUTH", args.slice(at + 1, at + 3)));
    else options.push(...settingsIn("CLIENT", args.slice(at, at + 2)));
  }
  return [...options, [name, [name, args[0]]]];
}
