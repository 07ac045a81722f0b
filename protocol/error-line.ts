// An RpcError as a reply line, `CODE "message" [data as JSON]`, and any error line as an RpcError.

import { messageOf, RpcError } from "./errors.js";
import { parseJson, splitJson, stringifyJson } from "./json.js";
import { type Reason, reasonIn, splitEnding, withEnding } from "./reasons.js";

export function formatAppError(code: string, message: string, data: unknown, most?: number): string {
  return `${code} ${JSON.stringify(message)}${data === undefined ? "" : ` ${stringifyJson(data, most)}`}`;
}

interface Details {
  data?: unknown;
  cause?: unknown;
  mayHaveRun?: boolean;
  reason?: Reason;
}

/** Makes the error of a client's call. Having a `command` is what keeps it from passing for a handler's own. */
export function callError(command: string, code: string, message: string, details: Details = {}): RpcError {
  const { data, cause, mayHaveRun, reason } = details;
  const error = new RpcError(code, message, data, "cause" in details ? { cause } : undefined);
  return Object.assign(error, { command, mayHaveRun: mayHaveRun ?? error.mayHaveRun }, reason && { reason });
}

/** The messages that end by saying whether their call ran, each without that ending. */
const bareTexts: WeakMap<object, string> = new WeakMap();

/** Like `callError`, with a message that goes on to say whether the call may have run. */
export function outcomeError(command: string, code: string, text: string, details?: Details): RpcError {
  const error = callError(command, code, text, details);
  bareTexts.set(error, text);
  return Object.assign(error, { message: withEnding(text, error.mayHaveRun) });
}

/** What has happened, without the ending that says whether a call ran. */
export function bareTextOf(error: unknown): string {
  return bareTexts.get(error as object) ?? messageOf(error);
}

export function parseErrorLine(command: string, line: string): RpcError {
  const space = line.indexOf(" ");
  const reason = reasonIn(line);
  if (space < 0) return callError(command, line, line, { reason });
  const code = line.slice(0, space);
  const details = line.slice(space + 1);
  try {
    const [first, second, third, fourth] = parseJson(`[${splitJson(details, " ").join(",")}]`) as unknown[];
    if (typeof first === "string") return callError(command, code, first, { data: second, reason });
    if (Array.isArray(first) && typeof second === "string") {
      const path = first.slice(1);
      const error = callError(command, code, `${path.join(".")}: ${second}`, { data: { path, kind: third } });
      const issues = Array.isArray(fourth) ? fourth : [{ path, message: second }];
      return code === "VALIDATION_ERROR" ? Object.assign(error, { issues }) : error;
    }
  } catch {
    // Most errors of the runtime, and all of Redis, are plain words.
  }
  const [text, hasEnding] = splitEnding(details);
  const isRefusal = hasEnding && (code === "OVERLOADED" || code === "UNAVAILABLE");
  return isRefusal ? outcomeError(command, code, text, { reason }) : callError(command, code, details, { reason });
}
