// How the refusals that Redis also has are worded, in each dialect. Their codes, which the metrics count, are the same.

import { printable, Refusal, refuse } from "../../protocol/errors.js";
import type { Route } from "../call/route.js";

export interface Wording {
  unknownCommand(name: string): Refusal;
  argumentCount(route: Route, given: number): Refusal;
  notAllowed(what: string): Refusal;
  notLoggedIn: Refusal;
  wrongPassword: Refusal;
}

const worded = (refusal: Refusal, line: string): Refusal =>
  Object.assign(Refusal.fromLine(line), { code: refusal.code });

const respack: Wording = {
  unknownCommand: refuse.unknownCommand,
  argumentCount: (route, given) => refuse.argumentCount(route.usage, given),
  notAllowed: () => refuse.denied,
  notLoggedIn: refuse.denied,
  wrongPassword: refuse.denied,
};

const redis: Wording = {
  unknownCommand: (name) => worded(refuse.unknownCommand(""), `ERR unknown command '${printable(name)}'`),
  argumentCount: (route, given) =>
    worded(refuse.argumentCount("", given), `ERR wrong number of arguments for '${route.name.toLowerCase()}' command`),
  notAllowed: (what) => worded(refuse.denied, `NOPERM this user has no permissions to ${printable(what, 200)}`),
  notLoggedIn: worded(refuse.denied, "NOAUTH Authentication required."),
  wrongPassword: worded(refuse.denied, "WRONGPASS invalid username-password pair or user is disabled."),
};

export const WORDINGS: Record<"respack" | "redis", Wording> = { respack, redis };
