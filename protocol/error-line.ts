// An RpcError as a reply line, `CODE "message" [data as JSON]`, and any error line as an RpcError.

import { RpcError } from "./errors.js";
import { parseJson, splitJson, stringifyJson } from "./json.js";

export function formatAppError(code: string, message: string, data: unknown, most?: number): string {
  return `${code} ${JSON.stringify(message)}${data === undefined ? "" : ` ${stringifyJson(data, most)}`}`;
}

/** Makes the error of a client's call. Having a `command` is what keeps it from passing for a handler's own. */
export function callError(
  command: string,
  code: string,
  message: string,
  details: { data?: unknown; cause?: unknown; mayHaveRun?: boolean } = {},
): RpcError {
  const error = new RpcError(code, message, details.data, "cause" in details ? { cause: details.cause } : undefined);
  return Object.assign(error, { command, mayHaveRun: details.mayHaveRun ?? error.mayHaveRun });
}

export function parseErrorLine(command: string, line: string): RpcError {
  const space = line.indexOf(" ");
  if (space < 0) return callError(command, line, line);
  const code = line.slice(0, space);
  const details = line.slice(space + 1);
  try {
    const [first, second, third] = parseJson(`[${splitJson(details, " ").join(",")}]`) as unknown[];
    if (typeof first === "string") return callError(command, code, first, { data: second });
    if (Array.isArray(first) && typeof second === "string") {
      const path = first.slice(1);
      return callError(command, code, `${path.join(".")}: ${second}`, { data: { path, kind: third } });
    }
  } catch {
    // Most errors of the runtime, and all of Redis, are plain words.
  }
  return callError(command, code, details);
}
