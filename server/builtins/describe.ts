// COMMAND and RPC.DESCRIBE: the commands that the caller may use.

import { descriptionOf, resumeOf } from "../../contract/describe.js";
import {
  type AppDescription,
  type CommandDescription,
  type CommandTraits,
  FEATURE,
  type ServerTraits,
} from "../../protocol/description.js";
import { RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import type { RespInput } from "../../protocol/resp/value.js";
import type { Call, Route } from "../call/call.js";
import type { RouteTable } from "../call/route-table.js";
import { authorizeFailed, identify, mayUse } from "../connection/permission.js";
import { type AppSpec, hasConnectionState } from "../define/app.js";
import { TypedRoute } from "../routes/typed.js";
import { Builtin, unknownSubcommand, wordsOf } from "./builtin.js";

const descriptions = new WeakMap<TypedRoute, CommandDescription>();

function describe({ name, spec, args, needsLogin, keepsKeys }: TypedRoute): CommandDescription {
  return { ...descriptionOf(name, spec, args.least), requiresAuth: needsLogin, keepsKeys: keepsKeys || undefined };
}

function describeOnce(route: TypedRoute): CommandDescription {
  const description = descriptions.get(route) ?? describe(route);
  descriptions.set(route, description);
  return description;
}

/** An app of which the caller may use nothing tells nothing of itself. */
export function describeApp({ title, version, statuses }: AppSpec, routes: readonly Route[]): AppDescription {
  const commands = routes.filter((route) => route instanceof TypedRoute).map(describeOnce);
  return commands.length === 0 ? { commands } : { title, version, statuses, commands };
}

function briefOf({ name, spec, keepsKeys }: TypedRoute): CommandTraits {
  return {
    name,
    idempotent: spec.idempotent === true,
    yields: Boolean(spec.yields),
    receives: Boolean(spec.receives),
    resume: resumeOf(spec),
    keepsKeys: keepsKeys || undefined,
  };
}

/**
 * Under `identify`, the next call may have any user, and a client must know which commands are streams before it has a token.
 * So all commands are told of, but the schemas of an app that demands logins are told only to someone who may use them.
 */
async function usableCommands(call: Call, table: RouteTable, detail: "names" | "schemas"): Promise<Route[]> {
  const { app } = call.runtime;
  const commands = table.routes.filter((route) => !route.builtin);
  if (app.identify) {
    const demandsLogin = app.authenticate !== undefined && app.auth === "required";
    if (detail === "names" || !demandsLogin || call.caller.user !== undefined) return commands;
    if ((await identify(call)) !== undefined) return [];
  }
  // A hook that refuses by throwing hides that one command, and does not spoil the list.
  const allowed = await Promise.allSettled(commands.map(async (route) => mayUse(call, route, route.name)));
  const fault = allowed.find((each) => each.status === "rejected" && !(each.reason instanceof RpcError));
  if (fault?.status === "rejected") authorizeFailed(call, fault.reason);
  return commands.filter((_, i) => allowed[i].status === "fulfilled" && allowed[i].value);
}

function traitsOf({ runtime: { app, worker } }: Call): ServerTraits {
  return { features: Object.values(FEATURE), worker, hasConnectionState: hasConnectionState(app) };
}

export const RPC_DESCRIBE: Builtin = new Builtin(
  "RPC.DESCRIBE [BRIEF]",
  "Describes the commands that the caller may use, as msgpack.",
  { barrier: true, inMulti: "refuse", mayBeMultiplexed: true },
  async (call, request, { routes }) => {
    const [word] = wordsOf(call, request);
    if (word !== undefined && word.toUpperCase() !== "BRIEF") throw unknownSubcommand("RPC.DESCRIBE", word);
    const usable = (await usableCommands(call, routes, word === undefined ? "schemas" : "names")).filter(
      (route) => route instanceof TypedRoute,
    );
    const reply = {
      ...(word === undefined ? describeApp(call.runtime.app, usable) : { commands: usable.map(briefOf) }),
      ...traitsOf(call),
    };
    return call.json ? stringifyJson(reply) : encode(reply);
  },
);

const fields = (object: Record<string, RespInput>): RespInput => new Map(Object.entries(object));
const status = (value: string): RespInput => ({ type: "simple", value });

function infoOf(route: Route): RespInput {
  const arity = route.least === route.most ? route.least + 1 : -(route.least + 1);
  return [route.name.toLowerCase(), arity, new Set(), 0, 0, 0, new Set(), new Set(), new Set(), new Set()];
}

function docsOf(route: Route): RespInput {
  const described = route.hints.map((hint, i) => {
    const name = hint.replace(/^\[|(\.\.\.)?\]?$/g, "");
    const flags = [...(i >= route.least ? ["optional"] : []), ...(hint.includes("...") ? ["multiple"] : [])];
    return fields({ name, type: "string", flags: new Set(flags.map(status)) });
  });
  // redis-cli 7 stops with an assertion on a command that has no group.
  return fields({
    summary: route.summary,
    since: "1.0.0",
    group: route.builtin ? "connection" : "app",
    arguments: described,
  });
}

export const COMMAND: Builtin = new Builtin(
  "COMMAND [subcommand] [name...]",
  "DOCS, INFO, LIST or COUNT of the commands that the caller may use.",
  { barrier: true },
  async (call, request, { session, routes: table }) => {
    const [word = "INFO", ...names] = wordsOf(call, request);
    const subcommand = word.toUpperCase();
    // Interactive redis-cli sends COMMAND DOCS first. A person types what follows, so that is read as JSON.
    if (subcommand === "DOCS" && !session.hasCalled) session.changeCaller({ json: true });
    const builtins = table.routes.filter((route) => route.builtin);
    const routes = new Map(
      [...(await usableCommands(call, table, "schemas")), ...builtins].map((route) => [wireName(route.name), route]),
    );
    const asked = names.length === 0 ? [...routes.values()] : names.map((name) => routes.get(wireName(name)));
    if (subcommand === "INFO") return asked.map((route) => (route === undefined ? null : infoOf(route)));
    if (subcommand === "DOCS") {
      const known = new Set(asked.filter((route) => route !== undefined));
      return new Map([...known].map((route) => [route.name.toLowerCase(), docsOf(route)]));
    }
    if (subcommand === "COUNT" && names.length === 0) return routes.size;
    if (subcommand === "LIST" && names.length === 0)
      return [...routes.values()].map((route) => route.name.toLowerCase());
    throw unknownSubcommand("COMMAND", word);
  },
);
