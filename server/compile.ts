// Turns an app's commands into routes.

import { type CommandSpec, isRecord } from "../contract/command.js";
import { wireName } from "../protocol/resp/request.js";
import { Validator } from "../schemas/validator.js";
import { BUILTINS } from "./builtins/index.js";
import { transactionRoutes } from "./builtins/multi.js";
import type { Route } from "./call/call.js";
import { RouteTable } from "./call/route-table.js";
import { checkApp, definitionFaults, throwFaults } from "./check-app.js";
import { type App, opensPubsub, type ServedApp } from "./define/app.js";
import { keepersIn } from "./define/transactional.js";
import { foldPlugins } from "./fold-plugins.js";
import { Semaphore } from "./overload/scheduler.js";
import { pubsubRoutes } from "./pubsub/commands.js";
import { RawRoute } from "./routes/raw.js";
import { ResultCodec } from "./routes/results.js";
import { type Offloader, type TypedParts, TypedRoute } from "./routes/typed.js";
import type { Settings } from "./settings/settings.js";
import { ArgumentReader } from "./validation/arguments.js";
import { parameterOf } from "./validation/parameter.js";

export interface CompiledApp {
  spec: ServedApp;
  /** What is counted by name: the app's commands, its fallback, and the commands of pub/sub. */
  commands: readonly Route[];
  routes: RouteTable;
  /** Things that work, but will surprise someone. */
  warnings: string[];
}

// redis-py turns the replies to these into booleans, numbers or lists before its caller sees them.
const REWRITTEN_BY_REDIS_PY = new Set(
  `BGREWRITEAOF BGSAVE BLPOP BRPOP COPY EXPIRE EXPIREAT FLUSHALL FLUSHDB GEODIST GEOHASH GEOPOS HEXISTS HGETALL HINCRBYFLOAT
  HMSET HSCAN INCRBYFLOAT LASTSAVE LSET LTRIM MOVE MSET MSETNX PERSIST PEXPIRE PEXPIREAT PFMERGE PSETEX RANDOMKEY READONLY
  READWRITE RENAME RENAMENX SAVE SCAN SDIFF SET SETEX SETNX SHUTDOWN SINTER SISMEMBER SLAVEOF SMEMBERS SMOVE SORT SSCAN SUNION
  SWAPDB TIME UNWATCH WATCH ZADD ZINCRBY ZRANGE ZSCAN ZSCORE`.split(/\s+/),
);

const OPEN_CHANNELS =
  'Every caller can hear and publish on every channel. Guard the channels with `authorizeChannel`, or keep them to the app with `pubsub: "internal"`.';

/** Throws a `SetupError` that lists every mistake, each with its command's name. `appPath` is the app's file, if it has one. */
export async function compile(
  app: App,
  settings: Settings,
  appPath?: string,
  offloader?: Offloader,
): Promise<CompiledApp> {
  const given = app["~app"];
  const faults = definitionFaults(given);
  // Only a sound definition can take plugins. Without them, the other mistakes are told at the same time.
  if (given?.plugins !== undefined || !isRecord(given?.commands)) throwFaults(faults);
  const { app: spec, warnings } = foldPlugins(given);
  const found = checkApp(spec, faults);
  const overlapPublishes = !spec.authorizeChannel && !spec.identify && !found.some(([, command]) => command.concurrent);
  const pubsub = opensPubsub(spec) ? pubsubRoutes(spec.auth === "required", overlapPublishes) : [];
  const provided = [...pubsub, ...transactionRoutes(spec), ...BUILTINS];

  const shared = new Map<string, Semaphore>();
  const semaphoreOf = ({ concurrency }: CommandSpec): Semaphore => {
    if (concurrency?.name === undefined) return new Semaphore(concurrency?.calls);
    if (!shared.has(concurrency.name)) shared.set(concurrency.name, new Semaphore(concurrency.calls));
    return shared.get(concurrency.name) as Semaphore;
  };

  const routeOf = async (name: string, command: CommandSpec): Promise<Route> => {
    const middleware = [...(spec.use ?? []), ...command.middleware];
    // A command that replaces one of the server's own is allowed and postponed in the same places.
    const replaced = provided.find((route) => wireName(route.name) === wireName(name));
    const keepsKeys = keepersIn(middleware).length > 0;
    const traits = {
      keepsKeys,
      needsLogin: command.requireAuth === true || spec.auth === "required",
      concurrent: command.concurrent,
      timeout: command.timeout,
      streams: Boolean(command.yields ?? command.receives),
      resumable: command.resume !== undefined,
      whileSubscribed: replaced?.whileSubscribed,
      afterCommit: replaced?.afterCommit,
      takesOwnedParts: command.syntax === undefined && !command.offload && !keepsKeys,
      offloads: command.offload,
      meta: command.meta ?? undefined,
      semaphore: semaphoreOf(command),
    };
    if (command.syntax !== undefined) return new RawRoute(name, command, middleware, traits);
    return new TypedRoute({
      name,
      spec: command,
      middleware,
      traits,
      offloader,
      ...(await codecsOf(command, settings, appPath)),
    });
  };

  const own = await Promise.all(found.map(([name, command]) => routeOf(name, command)));
  const fallback = spec.fallback && (await routeOf("(fallback)", spec.fallback["~command"]));
  const routes = new RouteTable([...own, ...provided], fallback);
  const commands = [...routes.routes.filter((route) => !route.builtin), ...(fallback ? [fallback] : [])];
  warnings.push(...own.filter((route) => route instanceof TypedRoute).flatMap(warningsOf));
  if (opensPubsub(spec) && !spec.authorizeChannel && !spec.authorize && spec.auth !== "required")
    warnings.push(OPEN_CHANNELS);
  return { spec, commands, routes, warnings };
}

async function codecsOf(
  spec: CommandSpec,
  settings: Settings,
  appPath: string | undefined,
): Promise<Pick<TypedParts, "args" | "input" | "results" | "errors">> {
  const setting = { appPath, maxMemory: settings.maxMemory };
  const parameters = await Promise.all(spec.parameters.map((p) => parameterOf(p.name, p.schema, p.rest, setting)));
  const result = spec.yields ?? spec.returns;
  const errors = new Map<string, Validator | null>();
  for (const [code, schema] of Object.entries(spec.errors ?? {}))
    errors.set(code, schema && (await Validator.of(schema, setting)));
  return {
    args: new ArgumentReader(parameters, settings),
    input: spec.receives && new ArgumentReader([await parameterOf("input", spec.receives, true, setting)], settings),
    results: new ResultCodec(result, result && (await Validator.of(result, setting)), settings.maxReply),
    errors,
  };
}

function warningsOf({ name }: Route): string[] {
  const wire = wireName(name);
  if (wire === "ECHO")
    return [`The command ${name} replaces ECHO, which redis-cli --pipe and StackExchange.Redis need.`];
  return REWRITTEN_BY_REDIS_PY.has(wire)
    ? [`redis-py rewrites the replies to ${wire}, so it cannot call ${name}.`]
    : [];
}
