// The log: pino's JSON on a pipe, and readable lines on a terminal.

import pino from "pino";
import { type ErrorFields, errorFields } from "../../protocol/error-fields.js";
import { printable } from "../../protocol/errors.js";
import { isError } from "../../protocol/kinds.js";
import type { PinoLogger } from "../../server/define/log.js";
import type { Settings } from "../../server/settings/settings.js";
import { type Output, standardOutputs } from "./output.js";

const COLOURS: Record<string, number> = { warn: 33, error: 31, fatal: 31 };

/** An error's stack and code, and then those of its parts and its cause. An app may log any value as `error`. */
function linesOf(error: Partial<ErrorFields> | null | undefined): string[] {
  if (error === undefined || error === null) return [];
  const { stack, message, code, errors, cause } = error;
  return [
    ...String(stack || message || JSON.stringify(error)).split("\n"),
    ...(code === undefined ? [] : [`    code: ${JSON.stringify(code)}`]),
    ...(Array.isArray(errors) ? errors : []).flatMap(linesOf).map((line) => `  ${line}`),
    ...linesOf(cause),
  ];
}

/** An app that logs `{ error }` would get `{}` from JSON, since an Error's message and cause are not enumerable. */
const serialize = (value: unknown): unknown => (isError(value) ? { ...value, ...errorFields(value) } : value);
const serializers = { error: serialize, err: serialize };

/** Rewrites one of pino's lines for a person. Control characters are escaped, since the text may be a peer's. */
export function readable(line: string, colour: boolean): string {
  const { level, time, pid: _pid, hostname: _host, msg, error, ...fields } = JSON.parse(line);
  const name = pino.levels.labels[level] ?? String(level);
  const label = colour ? `\x1b[${COLOURS[name] ?? 2}m${name.padEnd(5)}\x1b[0m` : name.padEnd(5);
  const details = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  const lines = [
    `${new Date(time).toTimeString().slice(0, 8)} ${label} ${printable(`${msg ?? ""}${details.join("")}`, 4096)}`,
  ];
  lines.push(...linesOf(error).map((part) => `    ${printable(part, 4096)}`));
  return `${lines.join("\n")}\n`;
}

export function createLogger(level: Settings["logLevel"]): PinoLogger {
  const { stdout } = standardOutputs();
  const format = process.stdout.isTTY ? (line: string): string => readable(line, process.stdout.hasColors()) : String;
  return pino({ level, serializers }, { write: (line) => stdout.write(Buffer.from(format(line))) });
}

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal"] as const;

/** The level at which workers must log for `logger` to get every line that it would write. */
export function levelFor(logger: PinoLogger): Settings["logLevel"] {
  return LEVELS.find((level) => logger.isLevelEnabled(level)) ?? "silent";
}

/** Hands the log lines in workers' output to a logger of the app's own. Any other line goes to standard output. */
export function outputThrough(logger: PinoLogger): Output {
  const relay = (line: string): void => {
    try {
      const { level, time: _time, pid, hostname: _host, msg, ...fields } = JSON.parse(line);
      logger[LEVELS[level / 10 - 1]]({ worker: pid, ...fields }, "%s", msg ?? "");
    } catch {
      standardOutputs().stdout.write(Buffer.from(`${line}\n`));
    }
  };
  return { write: (lines) => lines.toString().split("\n").slice(0, -1).forEach(relay) };
}
