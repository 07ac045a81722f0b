// MQTT's topics and filters: levels between slashes, `+` for any one level, and `#` for all that are left.

import { RpcError } from "respack";

const LONGEST = 1024;

export function checkTopic(topic: string): string {
  if (topic !== "" && topic.length <= LONGEST && !/[+#\0]/.test(topic)) return topic;
  throw new RpcError(
    "ERR",
    `bad topic ${JSON.stringify(topic.slice(0, 100))}: it has 1 to ${LONGEST} characters, and no + or #`,
  );
}

/** Reads filters with commas between. An empty list is allowed: such a consumer gets only what is sent to it directly. */
export function parseFilters(list: string): string[] {
  const filters = list.trim() === "" ? [] : list.split(",").map((filter) => filter.trim());
  const isLevel = (level: string, i: number, all: string[]): boolean =>
    level === "+" || (level === "#" && i === all.length - 1) || !/[+#\0]/.test(level);
  const bad = filters.find((filter) => filter === "" || filter.length > LONGEST || !filter.split("/").every(isLevel));
  if (bad === undefined) return [...new Set(filters)];
  throw new RpcError(
    "ERR",
    `bad filter ${JSON.stringify(bad.slice(0, 100))}: + stands for a whole level, and # for the last`,
  );
}

export function matches(filter: string, topic: string): boolean {
  const wanted = filter.split("/");
  const levels = topic.split("/");
  if (topic.startsWith("$") && /^[+#]/.test(filter)) return false;
  const open = wanted.at(-1) === "#";
  if (open) wanted.pop();
  return (
    (open ? levels.length >= wanted.length : levels.length === wanted.length) &&
    wanted.every((level, i) => level === "+" || level === levels[i])
  );
}
