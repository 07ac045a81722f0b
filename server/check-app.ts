// Finds the mistakes in an app's definition, so that they stop the start and not a call.

import { type CommandSpec, isRecord } from "../contract/command.js";
import { appCodeFault, SetupError } from "../protocol/errors.js";
import { wireName } from "../protocol/resp/request.js";
import { LONGEST_DELAY } from "../protocol/timer.js";
import { isSchema } from "../schemas/standard.js";
import { BUILTINS } from "./builtins/index.js";
import { type AppSpec, opensPubsub, type ServedApp } from "./define/app.js";
import { keepersIn } from "./define/transactional.js";

export const HOOKS = [
  "prepare",
  "startup",
  "shutdown",
  "leader",
  "ready",
  "state",
  "restoreState",
  "authenticate",
  "identify",
  "authorize",
  "connect",
  "disconnect",
  "transaction",
  "watch",
  "unwatch",
  "info",
  "authorizeChannel",
  "onError",
] as const;
const KEYS: readonly string[] = [
  ...HOOKS,
  "commands",
  "fallback",
  "auth",
  "use",
  "plugins",
  "dialect",
  "pubsub",
  "title",
  "version",
  "statuses",
];

type Named = [name: string, command: CommandSpec];

/** The mistakes that the app's definition has by itself, whatever its plugins bring. */
export function definitionFaults(spec: AppSpec): string[] {
  const faults = [...appFaults(spec)];
  if (isRecord(spec?.commands)) commandsIn(spec.commands, faults);
  return faults;
}

/** Gives the commands of an app whose plugins have been folded in, or throws a `SetupError` that lists every mistake. */
export function checkApp(spec: ServedApp, earlier: string[]): Named[] {
  const faults = [...earlier, ...missingHookFaults(spec)];
  const found = commandsIn(spec.commands);
  const names = new Map<string, string>();
  for (const [name, command] of found) {
    const twin = names.get(wireName(name));
    if (twin !== undefined) faults.push(`${name}: has the same name as ${twin}, since letter case does not count`);
    names.set(wireName(name), name);
    for (const fault of [...nameFaults(name, command, spec), ...commandFaults(command, spec)])
      faults.push(`${name}: ${fault}`);
  }
  const fallbackSpec = spec?.fallback?.["~command"];
  if (fallbackSpec?.syntax !== undefined)
    for (const fault of commandFaults(fallbackSpec, spec)) faults.push(`fallback: ${fault}`);
  else if (spec?.fallback !== undefined) faults.push("`fallback` must be made with rawCommand().run(handler)");
  faults.push(...sharedLimitFaults(fallbackSpec ? [...found, ["fallback", fallbackSpec]] : found));
  throwFaults(faults);
  return found;
}

export function throwFaults(faults: string[]): void {
  if (faults.length === 1) throw new SetupError(`The app has a mistake: ${faults[0]}.`);
  if (faults.length > 1)
    throw new SetupError(`The app has mistakes:${faults.map((fault) => `\n  ${fault}.`).join("")}`);
}

/** What is no command is left out, and added to `faults`. */
export function commandsIn(group: object | undefined, faults: string[] = []): Named[] {
  return [...walk(group ?? {}, "", faults, [])];
}

function* walk(group: object, prefix: string, faults: string[], outer: object[]): Generator<[string, CommandSpec]> {
  for (const [key, value] of Object.entries(group)) {
    const name = prefix + key;
    if (isRecord(value) && "~command" in value) yield [name, value["~command"] as CommandSpec];
    else if (!isRecord(value) || isSchema(value))
      faults.push(`${name}: is no command; make one with command().run(handler)`);
    else if (typeof value.run === "function") faults.push(`${name}: has no handler; finish it with .run(handler)`);
    else if (outer.includes(value)) faults.push(`${name}: is a group that holds itself`);
    else yield* walk(value, `${name}.`, faults, [...outer, value]);
  }
}

function* appFaults(spec: AppSpec): Generator<string> {
  if (!isRecord(spec?.commands)) {
    yield "defineApp needs `commands`, an object of commands by name";
    return;
  }
  for (const key of Object.keys(spec))
    if (!KEYS.includes(key)) yield `defineApp has no option \`${key}\`; it has ${KEYS.join(", ")}`;
  yield* hookFaults(spec);
  if (spec.plugins !== undefined && !Array.isArray(spec.plugins)) yield "`plugins` must be an array of plugins";
  // A misspelt "internal" must not open the channels. Words for true may come from the environment.
  if (typeof spec.pubsub === "string" && !/^(internal|true|1|yes|on|)$/.test(spec.pubsub))
    yield '`pubsub` must be true, false or "internal"';
  if (![undefined, "optional", "required"].includes(spec.auth)) yield '`auth` must be "optional" or "required"';
  if (![undefined, "respack", "redis"].includes(spec.dialect)) yield '`dialect` must be "respack" or "redis"';
  for (const key of ["title", "version"] as const)
    if (spec[key] !== undefined && typeof spec[key] !== "string") yield `\`${key}\` must be text`;
  if (spec.statuses !== undefined && !isRecord(spec.statuses))
    yield "`statuses` must be an object, such as { NOT_FOUND: 404 }";
  for (const [code, status] of isRecord(spec.statuses) ? Object.entries(spec.statuses) : []) {
    const fault = appCodeFault(code);
    if (fault !== undefined) yield `\`statuses\`: ${fault}`;
    if (!Number.isInteger(status) || status < 400 || status > 599)
      yield `the status of ${code} must be a number from 400 to 599`;
  }
}

function* missingHookFaults(spec: AppSpec): Generator<string> {
  if (spec.authorizeChannel && !opensPubsub(spec)) yield "`authorizeChannel` needs `pubsub: true`";
  if (spec.auth === "required" && !spec.authenticate && !spec.identify)
    yield '`auth: "required"` needs `authenticate` or `identify`';
  if ((spec.watch || spec.unwatch) && !(spec.watch && spec.unwatch && spec.transaction))
    yield "`watch` and `unwatch` need each other, and `transaction`";
}

export function* hookFaults(spec: Partial<AppSpec>): Generator<string> {
  for (const hook of HOOKS)
    if (spec[hook] !== undefined && typeof spec[hook] !== "function") yield `\`${hook}\` must be a function`;
  if (spec.use !== undefined && !(Array.isArray(spec.use) && spec.use.every((item) => typeof item === "function"))) {
    yield "`use` must be an array of middleware functions";
  }
}

function* sharedLimitFaults(commands: [name: string, command: CommandSpec][]): Generator<string> {
  const first = new Map<string, { name: string; calls: number }>();
  for (const [name, { concurrency }] of commands) {
    if (concurrency?.name === undefined) continue;
    const known = first.get(concurrency.name) ?? { name, calls: concurrency.calls };
    first.set(concurrency.name, known);
    if (!Object.is(known.calls, concurrency.calls))
      yield `${name}: gives the limit "${String(concurrency.name)}" ${String(concurrency.calls)} calls, and ${known.name} gives it ${String(known.calls)}; use one number`;
  }
}

function* nameFaults(name: string, { syntax }: CommandSpec, app: AppSpec): Generator<string> {
  const wire = wireName(name);
  const segments = name.split(".");
  if (segments.some((segment) => !/^[^\s\p{C}]+$/u.test(segment)))
    yield "a name may not be empty, or hold spaces or control characters";
  if (segments.includes("then")) yield "`then` would make the client look like a promise; choose another name";
  const builtin =
    (wire !== "ECHO" && BUILTINS.some((route) => route.name === wire)) ||
    (opensPubsub(app) && /^(P?(UN)?SUBSCRIBE|PUBLISH)$/.test(wire));
  if (/^(AUTH|HELLO|QUIT|JSON|RPC\..*)$/.test(wire) || (builtin && syntax === undefined)) {
    yield `${wire} is reserved for the server's own use; choose another name`;
  }
}

function* keyFaults(
  { middleware, syntax, yields, receives, offload, keepsKeys }: CommandSpec,
  app: ServedApp,
): Generator<string> {
  const [keeper, another] = keepersIn([...(Array.isArray(app.use) ? app.use : []), ...middleware]);
  if (keepsKeys && keeper === undefined)
    yield "it has .keepsKeys(), and so needs .use(keys.once) from respack/idempotency";
  if (keeper === undefined) return;
  if (another !== undefined) yield "it keeps idempotency keys twice; use the wrapper once";
  if (syntax !== undefined || yields || receives || offload)
    yield "a raw, streaming or offloaded command cannot keep idempotency keys";
  if (!app.lifecycles.some(({ owner }) => owner === `the plugin ${keeper}`))
    yield `it keeps idempotency keys, so the plugin ${keeper} must be in \`plugins\``;
}

function* commandFaults(command: CommandSpec, app: ServedApp): Generator<string> {
  yield* keyFaults(command, app);
  const { parameters, timeout, concurrency } = command;
  if (typeof command.handler !== "function") yield ".run() needs a function";
  for (const [i, { name, schema, rest }] of parameters.entries()) {
    if (typeof name !== "string" || !/^[^\s\p{C}]+$/u.test(name) || name === "__proto__") {
      yield `argument ${i + 1} needs a name, without spaces`;
    } else if (parameters.findIndex((other) => other.name === name) < i) yield `two arguments are called ${name}`;
    if (!isSchema(schema)) yield `argument ${String(name)} needs a Standard Schema, such as z.string()`;
    if (rest && i < parameters.length - 1) yield `.rest("${String(name)}") must come after every other argument`;
  }
  for (const step of ["returns", "yields", "receives"] as const) {
    if (command[step] !== undefined && !isSchema(command[step]))
      yield `.${step}() needs a Standard Schema, such as z.string()`;
  }
  for (const [code, schema] of Object.entries(command.errors ?? {})) {
    const fault = appCodeFault(code);
    if (fault !== undefined) yield fault;
    if (schema !== null && !isSchema(schema)) yield `the error ${code} needs a Standard Schema for its data, or null`;
  }
  if (command.description !== undefined && typeof command.description !== "string") yield ".describe() needs text";
  if (command.meta === null) yield ".meta() needs an object";
  if (command.returns && command.yields) yield "it has both .returns() and .yields(); keep one";
  if (command.resume && (!command.yields || command.receives)) yield ".resumable() needs .yields(), and no .receives()";
  if (command.eventSource && (!command.yields || command.receives))
    yield ".eventSource() needs .yields(), and no .receives()";
  if (command.eventSource && command.parameters.some(({ name }) => name === "token"))
    yield "with .eventSource(), no argument can be called `token`: in a query that is the gateway's own token";
  if (command.resume && !parameters.some(({ name, rest }) => name === command.resume?.argument && !rest))
    yield `.resumable() names the argument ${String(command.resume.argument)}, which the command does not have`;
  if (command.offload && (command.yields || command.receives)) yield "a stream cannot be offloaded";
  if (!["undefined", "function"].includes(typeof command.threadStartup))
    yield ".offload() takes a function, or nothing";
  if (command.requireAuth && !app.authenticate && !app.identify)
    yield ".requireAuth() needs `authenticate` or `identify` in defineApp";
  if (command.middleware.some((item) => typeof item !== "function")) yield ".use() needs a function";
  if (concurrency && !(Number.isSafeInteger(concurrency.calls) && concurrency.calls > 0))
    yield ".concurrency() needs a whole number of calls, from 1 up";
  if (!["undefined", "string"].includes(typeof concurrency?.name))
    yield "the name of a limit in .concurrency() must be text";
  if (timeout !== undefined && !(typeof timeout === "number" && timeout >= 0 && timeout <= LONGEST_DELAY)) {
    yield `.timeout() needs milliseconds, from 0 to ${LONGEST_DELAY}`;
  }
}
