// How the refusals that Redis also has are worded, in each dialect. Their codes, which the metrics count, are the same.

import { ErrorReply, errorReply, printable } from "../../protocol/errors.js";

export interface Dialect {
  unknownCommand(name: string): ErrorReply;
  argumentCount(command: { name: string; usage: string }, given: number): ErrorReply;
  notAllowed(what: string): ErrorReply;
  notLoggedIn: ErrorReply;
  wrongPassword: ErrorReply;
  /** What `AUTH password` gets from an app without logins, if the default user may then log in with any password. */
  needlessPassword?: ErrorReply;
}

const worded = (refusal: ErrorReply, line: string): ErrorReply =>
  Object.assign(ErrorReply.fromLine(line), { code: refusal.code });

const respack: Dialect = {
  unknownCommand: errorReply.unknownCommand,
  argumentCount: (command, given) => errorReply.argumentCount(command.usage, given),
  notAllowed: () => errorReply.denied,
  notLoggedIn: errorReply.denied,
  wrongPassword: errorReply.denied,
};

const redis: Dialect = {
  unknownCommand: (name) => worded(errorReply.unknownCommand(""), `ERR unknown command '${printable(name)}'`),
  argumentCount: (command, given) =>
    worded(
      errorReply.argumentCount("", given),
      `ERR wrong number of arguments for '${command.name.toLowerCase()}' command`,
    ),
  notAllowed: (what) => worded(errorReply.denied, `NOPERM this user has no permissions to ${printable(what, 200)}`),
  notLoggedIn: worded(errorReply.denied, "NOAUTH Authentication required."),
  wrongPassword: worded(errorReply.denied, "WRONGPASS invalid username-password pair or user is disabled."),
  needlessPassword: errorReply.plain(
    "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
  ),
};

export const DIALECTS: Record<"respack" | "redis", Dialect> = { respack, redis };
