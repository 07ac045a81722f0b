// plugin(): commands, middleware and hooks that belong together.

import type { Context, HookContext, Middleware } from "./context.js";
import type { AppHooks, Awaitable, ErrorInfo } from "./hooks.js";
import type { CommandGroup, Needy } from "./needs.js";

/** The hooks that a plugin may have. An app's settings, such as `auth` and `pubsub`, are the app's alone. */
export type PluginHooks<User = unknown, State = unknown, Resources = unknown, Identity = User> = Omit<
  AppHooks<User, State, Resources, Identity, unknown>,
  "title" | "version" | "statuses" | "auth" | "dialect" | "pubsub" | "onError" | "startup"
> & {
  /** Runs in each worker before it serves. What it returns is merged into `ctx.resources`. */
  startup?(ctx: HookContext): Awaitable<Resources>;
};

export interface PluginSpec {
  name: string;
  commands?: CommandGroup;
  use?: readonly Middleware<never>[];
  onError?: AppHooks["onError"];
  hooks?: PluginHooks;
}

/** A plugin, for the `plugins` of `defineApp`. `Gives` has what its hooks return, by the name of the hook. */
export interface Plugin<Commands = unknown, Use = unknown, Gives = unknown> {
  readonly "~plugin": PluginSpec;
  readonly "~types"?: { commands: Commands; use: Use; gives: Gives };
}

/** What the hooks with the names `Keys` give. A `startup` that returns nothing gives nothing. */
export type Given<Keys, User, State, Resources, Identity> = ("authenticate" extends Keys
  ? { authenticate: User }
  : unknown) &
  ("identify" extends Keys ? { identify: Identity } : unknown) &
  ("state" extends Keys ? { state: State } : unknown) &
  ("startup" extends Keys ? (keyof Resources extends never ? unknown : { startup: Resources }) : unknown);

/** A project that emits declarations can spell this out, but could not name a type that is not exported. */
type Spelt<Gives> = Gives extends infer Each ? { [Hook in keyof Each]: Each[Hook] } : never;

/** What `Hook` gives, or `Otherwise` where there is no such hook. */
export type From<Gives, Hook, Otherwise> = Hook extends keyof Gives ? Gives[Hook] : Otherwise;

/** What a plugin's own hooks put into the context. */
type ContextFrom<Gives> = {
  user: From<Gives, "identify", From<Gives, "authenticate", unknown>>;
  state: From<Gives, "state", unknown>;
  resources: From<Gives, "startup", unknown>;
};

/** Bundles commands, middleware and hooks. What its `startup` returns is merged into `ctx.resources`. */
export function plugin<
  Commands extends CommandGroup = Record<never, never>,
  Keys extends keyof PluginHooks = never,
  User = unknown,
  State = unknown,
  Resources = unknown,
  Identity = unknown,
  const Use extends readonly unknown[] = [],
>(definition: {
  /** Names the plugin in messages. An app has one plugin of each name. */
  name: string;
  /** They join the app's commands. */
  commands?: Commands;
  /** Hears of every unexpected error of the app. */
  onError?(error: Error, info: ErrorInfo): unknown;
  /** They run before the app's own, except for `shutdown` and `disconnect`, which run after them. */
  hooks?: PluginHooks<User, State, Resources, Identity> & Record<Keys, unknown>;
  /** Middleware for every command of the app, outside the app's own. */
  use?:
    | Use
    | readonly (Middleware<NoInfer<Context<ContextFrom<Given<Keys, User, State, Resources, Identity>>>>> | Needy)[];
}): Plugin<NoInfer<Commands>, NoInfer<Use>, Spelt<Given<NoInfer<Keys>, User, State, Resources, Identity>>> {
  return { "~plugin": definition as PluginSpec };
}
