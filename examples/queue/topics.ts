// MQTT's topics and filters: levels between slashes, `+` for any one level, and `#` for all that are left.

import { RpcError } from "respack";

const LONGEST = 1024;

const isLevel = (level: string, i: number, all: string[]): boolean =>
  level === "+" || (level === "#" && i === all.length - 1) || !/[+#\0]/.test(level);

function checked(what: "topic" | "filter", text: string): string {
  if (text !== "" && text.length <= LONGEST && text.split("/").every(isLevel)) return text;
  throw new RpcError(
    "ERR",
    `bad ${what} ${JSON.stringify(text.slice(0, 100))}: it has 1 to ${LONGEST} characters, + stands for a whole level, and # for the last`,
  );
}

export const checkTopic = (topic: string): string => checked("topic", topic);

/** Reads filters with commas between. An empty list is allowed: such a consumer gets only what is sent to it directly. */
export function parseFilters(list: string): string[] {
  return list.trim() === "" ? [] : [...new Set(list.split(",").map((filter) => checked("filter", filter.trim())))];
}

const isWild = (level: string): boolean => level === "+" || level === "#";

/** Either may have wildcards. They match if there is a topic without wildcards that fits both. */
export function matches(filter: string, topic: string): boolean {
  if (filter === topic) return true;
  const [a, b] = [filter.split("/"), topic.split("/")];
  if ((isWild(a[0]) && topic.startsWith("$")) || (isWild(b[0]) && filter.startsWith("$"))) return false;
  // Only the empty topic would fit both of these, and there is no such topic.
  if ((filter === "+" && topic === "/#") || (filter === "/#" && topic === "+")) return false;
  for (let i = 0; a[i] !== "#" && b[i] !== "#"; i++) {
    if (i === a.length || i === b.length) return a.length === b.length;
    if (a[i] !== b[i] && a[i] !== "+" && b[i] !== "+") return false;
  }
  return true;
}
