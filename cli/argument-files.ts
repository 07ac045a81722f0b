// The arguments of `respack call` that stand for a file, or for standard input.

import { readFile, stat } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import type { CommandDescription } from "../protocol/description.js";
import { messageOf, printable, SetupError } from "../protocol/errors.js";
import { stringifyJson } from "../protocol/json.js";
import { decodeText } from "../protocol/text-file.js";

/** Such a word can only mean a file. Any other word with an @ may be a name, such as @ann or @scope/package. */
const SURELY_A_FILE = /^@(\.\.?[\\/]|[^\\/]*\.json$)/i;

function textOf(bytes: Buffer, source: string): string {
  const text = decodeText(bytes);
  if (text === undefined)
    throw new SetupError(`${source} is not text in UTF-8 or UTF-16. Save it as UTF-8, or give bytes as base64.`);
  return text;
}

function asWord(word: string, why: string): string {
  console.error(`${why}, so ${printable(word)} is sent as a string.`);
  return word;
}

async function fromFile(word: string): Promise<string> {
  const path = word.slice(1);
  const found = await stat(path).catch(() => undefined);
  if ((found === undefined || found.isDirectory()) && !SURELY_A_FILE.test(word))
    return asWord(word, `There is no file ${printable(path)}`);
  const bytes = await readFile(path).catch((error: unknown) => {
    throw new SetupError(`${printable(path, 300)} cannot be read: ${printable(messageOf(error), 400)}.`);
  });
  return textOf(bytes, printable(path, 300));
}

async function fromInput(): Promise<string> {
  const bytes = process.stdin.isTTY ? undefined : await buffer(process.stdin);
  return bytes?.length ? textOf(bytes, "Standard input") : asWord("-", "Nothing was piped in");
}

/** Gives the words with `@file` and `-` read. A raw command's words stay as they are, since XRANGE and its like take a `-`. */
export async function readArguments(words: string[], command: CommandDescription | undefined): Promise<string[]> {
  if (command === undefined) return words;
  const read: string[] = [];
  // An argument such as an operator may have - among its values.
  let isInputFree = !command.receives && !/"(enum":\[[^\]]*|const":)"-"/.test(stringifyJson(command));
  for (const word of words) {
    const isInput = word === "-" && isInputFree;
    if (isInput) isInputFree = false;
    read.push(isInput ? await fromInput() : read.length > 0 && /^@./.test(word) ? await fromFile(word) : word);
  }
  return read;
}
