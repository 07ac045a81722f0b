// Folds an app's plugins into one plain definition. After this, the runtime knows nothing of plugins.

import { isRecord } from "../contract/command.js";
import { andThen } from "../protocol/maybe-async.js";
import { wireName } from "../protocol/resp/request.js";
import { commandsIn, HOOKS, hookFaults, throwFaults } from "./check-app.js";
import { type AppSpec, hasConnectionState, type ServedApp } from "./define/app.js";
import type { AppHooks, ConnectionContext } from "./define/hooks.js";
import type { CommandGroup } from "./define/needs.js";
import type { PluginSpec } from "./define/plugin.js";

/** The app, or one of its plugins. */
interface Part extends Pick<PluginSpec, "commands" | "use"> {
  owner: string;
  hooks: AppHooks;
}

type Hook = (...given: never[]) => unknown;

const PLUGIN_KEYS = ["name", "commands", "use", "onError", "hooks"];

/** Each of these hooks gives the one answer to its question, so only one part may have it. */
const ONE_OWNER = [
  "state",
  "restoreState",
  "authenticate",
  "identify",
  "transaction",
  "watch",
  "unwatch",
  "info",
] as const;

/** Throws a `SetupError` that lists the mistakes in the plugins, and their clashes. */
export function foldPlugins(spec: AppSpec): { app: ServedApp; warnings: string[] } {
  const { plugins = [], ...own } = spec;
  // The app's hooks share one `this`.
  const self: Part = { owner: "the app", commands: spec.commands, use: spec.use, hooks: own };
  if (plugins.length === 0) return { app: Object.assign(own, { lifecycles: [self] }), warnings: [] };
  throwFaults(plugins.flatMap((each, i) => [...pluginFaults(each?.["~plugin"], i)]));
  const added = plugins.map(({ "~plugin": { name, commands, use, onError, hooks } }): Part => {
    return { owner: `the plugin ${name}`, commands, use, hooks: { ...hooks, onError } };
  });
  const parts = [...added, self];
  throwFaults([...clashes(parts)]);

  const all = (name: keyof AppHooks): Hook[] =>
    parts.flatMap(({ hooks }) => (hooks[name] === undefined ? [] : [(hooks[name] as Hook).bind(hooks)]));
  const allAgree = (name: keyof AppHooks, agrees: (answer: unknown) => boolean): Hook | undefined =>
    all(name).length < 2 ? all(name)[0] : unanimous(all(name), agrees);
  const hooks = {
    ...Object.fromEntries(ONE_OWNER.map((name) => [name, all(name)[0]])),
    authorize: allAgree("authorize", (answer) => answer === true),
    authorizeChannel: allAgree("authorizeChannel", (answer) => answer === true),
    ready: allAgree("ready", (answer) => answer !== false),
    ...connectionHooks(parts.map((part) => part.hooks).filter((each) => each.connect ?? each.disconnect)),
  } as AppHooks;
  const commands = Object.fromEntries(
    parts.flatMap((part) => commandsIn(part.commands).map(([name, command]) => [name, { "~command": command }])),
  ) as CommandGroup;
  const app = { ...own, ...hooks, commands, use: parts.flatMap((part) => part.use ?? []), lifecycles: parts };
  const stateful =
    hasConnectionState(spec) || app.restoreState ? [] : added.filter((part) => hasConnectionState(part.hooks));
  const warnings = stateful.map(
    ({ owner }) =>
      `Connections cannot move in a reload, because ${owner} has \`state\`, \`connect\` or \`disconnect\`. Give the app \`restoreState\` to let them.`,
  );
  return { app, warnings };
}

function* pluginFaults(spec: PluginSpec | undefined, index: number): Generator<string> {
  if (!isRecord(spec)) {
    yield `entry ${index + 1} of \`plugins\` is no plugin; make one with plugin({ name })`;
    return;
  }
  if (typeof spec.name !== "string" || !/^[^\p{C}]+$/u.test(spec.name)) {
    yield `entry ${index + 1} of \`plugins\` needs a \`name\`, on one line`;
    return;
  }
  const { name, commands = {}, use, onError, hooks = {} } = spec;
  const known: readonly string[] = HOOKS.filter((hook) => hook !== "onError");
  const faults: string[] = [];
  for (const key of Object.keys(spec))
    if (known.includes(key)) faults.push(`\`${key}\` belongs in \`hooks\``);
    else if (!PLUGIN_KEYS.includes(key))
      faults.push(`there is no option \`${key}\`; a plugin has ${PLUGIN_KEYS.join(", ")}`);
  if (isRecord(commands)) commandsIn(commands, faults);
  else faults.push("`commands` must be an object of commands by name");
  if (isRecord(hooks)) {
    for (const key of Object.keys(hooks))
      if (!known.includes(key)) faults.push(`\`hooks\` cannot have \`${key}\`; it can have ${known.join(", ")}`);
    faults.push(...hookFaults({ ...hooks, onError, use }));
  } else faults.push("`hooks` must be an object of functions");
  for (const fault of faults) yield `the plugin ${name}: ${fault}`;
}

function* clashes(parts: Part[]): Generator<string> {
  const owners = new Map<string, Part>();
  for (const [i, part] of parts.entries()) {
    if (parts.findIndex(({ owner }) => owner === part.owner) < i) {
      yield `${part.owner} is in \`plugins\` twice`;
      continue;
    }
    const hooks = ONE_OWNER.filter((name) => part.hooks[name] !== undefined).map((name) => [
      name,
      `the hook \`${name}\``,
    ]);
    const commands = commandsIn(part.commands).map(([name]) => [wireName(name), `the command ${name}`]);
    for (const [key, what] of [...hooks, ...commands]) {
      const first = owners.get(key) ?? part;
      owners.set(key, first);
      if (first !== part) yield `${first.owner} and ${part.owner} both have ${what}`;
    }
  }
}

/** Asks the hooks in turn, until one disagrees. It stays synchronous for as long as the hooks do. */
function unanimous(hooks: Hook[], agrees: (answer: unknown) => boolean): Hook {
  const ask = (i: number, given: never[]): unknown =>
    i === hooks.length || andThen(hooks[i](...given), (answer) => agrees(answer) && ask(i + 1, given));
  return (...given) => ask(0, given);
}

/** If one part's `connect` throws, the parts that have let the connection in get their `disconnect`. */
function connectionHooks(parts: AppHooks[]): Pick<AppHooks, "connect" | "disconnect"> {
  if (parts.length < 2) return { connect: parts[0]?.connect, disconnect: parts[0]?.disconnect };
  const leave = async (count: number, ctx: ConnectionContext, errors: unknown[]): Promise<void> => {
    for (const part of parts.slice(0, count).reverse()) {
      try {
        await part.disconnect?.(ctx);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors.length === 1 ? errors[0] : new AggregateError(errors, "several hooks failed");
  };
  return {
    async connect(ctx) {
      for (const [i, part] of parts.entries()) {
        try {
          await part.connect?.(ctx);
        } catch (error) {
          await leave(i, ctx, [error]);
        }
      }
    },
    disconnect: (ctx) => leave(parts.length, ctx, []),
  };
}
