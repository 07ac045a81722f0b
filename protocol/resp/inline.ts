// Inline requests: one line of words, quoted as Redis quotes them.

import { ProtocolError } from "../errors.js";

const ESCAPES: Readonly<Record<string, string>> = { n: "\n", r: "\r", t: "\t", b: "\b", a: "\x07" };

const isSpace = (c: string): boolean => c === " " || (c >= "\t" && c <= "\r");

/** Splits a line into words. Both are Latin-1, so that one character stands for one byte. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  let i = 0;
  for (;;) {
    while (i < line.length && isSpace(line[i])) i++;
    if (i === line.length) return words;
    let word = "";
    while (i < line.length && !" \t\r\n\"'".includes(line[i])) word += line[i++];
    const quote = line[i];
    if (quote === '"' || quote === "'") {
      for (i++; line[i] !== quote; i++) {
        if (i >= line.length) throw new ProtocolError("unbalanced quotes in request");
        if (line[i] !== "\\" || i + 1 === line.length || (quote === "'" && line[i + 1] !== "'")) {
          word += line[i];
        } else if (/^x[0-9a-fA-F]{2}$/.test(line.slice(i + 1, i + 4))) {
          word += String.fromCharCode(Number.parseInt(line.slice(i + 2, i + 4), 16));
          i += 3;
        } else {
          i++;
          word += ESCAPES[line[i]] ?? line[i];
        }
      }
      i++;
      if (i < line.length && !isSpace(line[i])) throw new ProtocolError("unbalanced quotes in request");
    }
    words.push(word);
  }
}

/** The reverse of `splitWords`. */
export function joinWords(words: readonly string[]): string {
  const quote = (word: string): string => `"${word.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`;
  return words.map(quote).join(" ");
}

/** Whether a line belongs to an HTTP request, which any web page can make a browser send to a local port. */
export function isHttp(line: string): boolean {
  return /^(\S+ \S+ HTTP\/\d(\.\d)?\r?$|host:)/i.test(line);
}
