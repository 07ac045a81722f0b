import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./servers.js";

export const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  "SECURITY.md",
  "examples/kv/README.md",
  "examples/queue/README.md",
  ...readdirSync(join(ROOT, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

/** The fenced code blocks of a page, each with its language and the heading that it stands under. */
export const samplesOf = (page) => samplesIn(readFileSync(join(ROOT, page), "utf8"));

export function samplesIn(text) {
  let heading = "";
  return [...text.matchAll(/^```(\w*)\n(.*?)^```$|^#+ (.*?)$/gms)].flatMap(([, language, code, title]) => {
    heading = title ?? heading;
    return title === undefined ? { heading, language, code } : [];
  });
}
