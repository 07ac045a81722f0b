// A call's arguments from a JSON body. Each stays the text that the caller wrote, so no number is rounded on the way.

import { isUtf8 } from "node:buffer";
import type { CommandDescription } from "../../protocol/description.js";
import { LimitError, messageOf, printable } from "../../protocol/errors.js";
import { parseJson, splitJson } from "../../protocol/json.js";
import { MAX_DEPTH } from "../../protocol/msgpack/encode.js";
import { badRequest, Failure } from "../failure.js";

const MOST_VALUES = 2_000_000;

/** What is between the brackets of an array or an object that is known to be JSON. */
const partsOf = (json: string): string[] =>
  /^.\s*.$/.test(json) ? [] : splitJson(json.slice(1, -1), ",:").map((part) => part.trim());

const invalid = (name: string, message: string, kind: string): Failure => {
  const path = [name.slice(0, 128)];
  return new Failure(400, "VALIDATION_ERROR", `${printable(name)}: ${message}`, { path, kind }, [{ path, message }]);
};

/** Throws a `Failure`. An empty string stands for an argument that is left out. */
export function argumentsIn(body: Buffer, command: CommandDescription): string[] {
  const text = body.toString().trim();
  if (text === "") return [];
  if (text.includes("\ufffd") && !isUtf8(body)) throw badRequest("the body is not UTF-8");
  try {
    parseJson(text, MAX_DEPTH, { budget: MOST_VALUES });
  } catch (error) {
    if (error instanceof LimitError) throw new Failure(413, "TOO_LARGE", `the body is past a limit: ${error.message}`);
    throw badRequest(`the body cannot be read as JSON: ${printable(messageOf(error))}`);
  }
  if (text[0] === "[") return partsOf(text);
  if (text[0] === "{") return byName(partsOf(text), command);
  throw badRequest("the body must be a JSON array of arguments, or an object of them by name");
}

function byName(parts: string[], { arguments: parameters }: CommandDescription): string[] {
  const given: (string | undefined)[] = [];
  for (let i = 0; i < parts.length; i += 2) {
    const name: string = JSON.parse(parts[i]);
    const place = parameters.findIndex((parameter) => parameter.name === name);
    if (place < 0) {
      const known = parameters.map((parameter) => parameter.name).join(", ") || "none";
      throw invalid(name, `there is no such argument. The command takes ${known}`, "unknown_argument");
    }
    given[place] = parts[i + 1];
  }
  const words = parameters.map((_, i) => given[i] ?? "");
  if (parameters.at(-1)?.rest !== true) return words;
  const list = given[parameters.length - 1] ?? "[]";
  if (list[0] !== "[") throw invalid(parameters[parameters.length - 1].name, "this takes an array", "invalid_type");
  return words.slice(0, -1).concat(partsOf(list));
}

/** One field of an object that is known to be JSON, as it is written. It is empty if there is no such field. */
export function fieldIn(json: string, name: string): string {
  const parts = json[0] === "{" ? partsOf(json) : [];
  const at = parts.findIndex((part, i) => i % 2 === 0 && JSON.parse(part) === name);
  return at < 0 ? "" : parts[at + 1];
}

/** Throws a `Failure` unless the header Last-Event-ID is what an event's id looks like. */
export function positionIn(lastEventId: string): string {
  try {
    JSON.parse(lastEventId);
    return lastEventId;
  } catch {
    throw badRequest("Last-Event-ID must be the id of one of this stream's events");
  }
}
