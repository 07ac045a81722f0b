// defineApp(): commands, hooks and plugins, with types that check each command's needs against what the app provides.

import type { Context, Middleware } from "./context.js";
import type { AppHooks } from "./hooks.js";
import type { AddedBy, CommandGroup, InOrder, Met, Needy, Open, Satisfied } from "./needs.js";
import type { Plugin } from "./plugin.js";
import type { Fitting, Folded, JoinedCaller, Makers, Seen, WithPlugins } from "./plugin-types.js";
import type { RawCommand } from "./raw-command.js";

export interface AppSpec extends AppHooks {
  commands: CommandGroup;
  fallback?: RawCommand;
  use?: readonly Middleware<never>[];
  plugins?: readonly Plugin[];
}

/** The hooks that each plugin runs by itself, so that one plugin's failure is not another's. */
export type Lifecycle = Pick<AppHooks, "prepare" | "startup" | "leader" | "shutdown" | "onError">;

/** An app with its plugins folded in, as the runtime serves it. */
export interface ServedApp extends Omit<AppSpec, keyof Lifecycle | "plugins"> {
  /** The plugins in their order, and then the app. `owner` is "the app" or "the plugin x". */
  lifecycles: readonly { owner: string; hooks: Lifecycle }[];
}

/** An app, ready to be served. Export it as the default, and give its type to `connect`. */
export interface App<Commands = unknown> {
  readonly "~app": AppSpec;
  readonly "~commands"?: Commands;
}

// TypeScript checks the definition once before it has looked inside the hooks. What they provide is `never` then,
// which meets every need, so `Keys` is what tells a hook that is missing from one that is not yet known.
type Provided<Keys, User, State, Resources, Use> = {
  user: "authenticate" extends Keys ? User : "identify" extends Keys ? User : undefined;
  state: "state" extends Keys ? State : undefined;
  resources: "startup" extends Keys ? Resources : undefined;
} & ("use" extends Keys ? (number extends Use[keyof Use & "length"] ? Open : AddedBy<Use>) : unknown);

/** The type of `ctx.user` in a call. */
type CallerOf<Keys, User, Identity> = "identify" extends Keys ? Identity : User;

type AppMiddleware<User, State, Resources, Added = unknown, Other = never> = readonly (
  | Middleware<Context<{ user: User; state: State; resources: Resources }> & Added>
  | Other
)[];

/**
 * Puts commands, hooks and plugins together as an app. Write `startup`, `state`, `authenticate` and `identify` before the hooks
 * that use what they return.
 */
export function defineApp<
  Commands extends CommandGroup,
  Keys extends keyof AppSpec,
  Fallback extends RawCommand = RawCommand,
  User = never,
  State = never,
  Resources = never,
  Identity = never,
  // An entry may need what an earlier entry adds, which `Order` checks. The default gives no type to middleware that is written in the list.
  const Use extends
    | AppMiddleware<CallerOf<Keys, User, Identity>, State, Resources>
    | readonly unknown[] = AppMiddleware<CallerOf<Keys, User, Identity>, State, Resources> & never[],
  const Plugins extends readonly Plugin[] = [],
  // TypeScript reads the hooks from the top, and settles a type as soon as a hook's parameter needs it. A hook that stands
  // above `startup` thus settles `Resources` as `never`. So each result is inferred a second time, for the commands alone.
  LateUser = never,
  LateState = never,
  LateResources = never,
  LateIdentity = never,
>(
  definition: Omit<
    AppHooks<
      NoInfer<Seen<User, "authenticate", Keys, Plugins>>,
      NoInfer<Seen<State, "state", Keys, Plugins>>,
      NoInfer<Seen<Resources, "startup", Keys, Plugins>>,
      Identity,
      JoinedCaller<CallerOf<Keys, User, Identity>, Keys, Plugins>
    >,
    "startup" | "state" | "authenticate" | "identify"
  > &
    Makers<
      Keys,
      Plugins,
      User,
      State,
      Resources,
      User | LateUser,
      State | LateState,
      Resources | LateResources,
      Identity | LateIdentity
    > & {
      commands: Commands &
        NoInfer<
          Satisfied<
            Commands,
            WithPlugins<
              Provided<
                Keys,
                CallerOf<Keys, User | LateUser, Identity | LateIdentity>,
                State | LateState,
                Resources | LateResources,
                Use
              >,
              Keys,
              Plugins
            >
          >
        >;
      /** Gets the calls of every name that is no command. */
      fallback?: Fallback &
        NoInfer<
          Met<
            Fallback,
            WithPlugins<
              Provided<
                Keys,
                CallerOf<Keys, User | LateUser, Identity | LateIdentity>,
                State | LateState,
                Resources | LateResources,
                Use
              >,
              Keys,
              Plugins
            >
          >
        >;
      /** Middleware for every command, outermost first. */
      use?:
        | Use
        | AppMiddleware<
            NoInfer<JoinedCaller<CallerOf<Keys, User, Identity>, Keys, Plugins>>,
            NoInfer<Seen<State, "state", Keys, Plugins>>,
            NoInfer<Seen<Resources, "startup", Keys, Plugins>>,
            NoInfer<Folded<Plugins, "added">>,
            Needy
          >;
      /** Their middleware and hooks run in this order, before the app's own. */
      plugins?: Plugins;
    } & Record<Keys, unknown> &
    NoInfer<
      Order<
        Keys,
        Use,
        Plugins,
        CallerOf<Keys, User | LateUser, Identity | LateIdentity>,
        State | LateState,
        Resources | LateResources
      >
    >,
): App<Commands & Folded<Plugins, "commands">> {
  return { "~app": definition as unknown as AppSpec };
}

/** Asks nothing of a definition whose middleware and plugins get what they need. Otherwise it shows what they would have to be. */
type Order<Keys, Use, Plugins, User, State, Resources> =
  Context<WithPlugins<{ user: User; state: State; resources: Resources }, Keys, Plugins, unknown>> extends infer Ctx
    ? ("use" extends Keys ? Demand<"use", Use, InOrder<Use, Ctx & Folded<Plugins, "added">>> : unknown) &
        Demand<
          "plugins",
          Plugins,
          Fitting<Plugins, Ctx, WithPlugins<Provided<Keys, User, State, Resources, Use>, Keys, Plugins>>
        >
    : never;

type Demand<Key extends string, Given, Wanted> = [Given] extends [Wanted] ? unknown : Record<Key, Wanted>;

export function isApp(value: unknown): value is App {
  return typeof value === "object" && value !== null && "~app" in value;
}

/** Whether the app keeps anything for each connection. */
export const hasConnectionState = (app: AppHooks): boolean => Boolean(app.state ?? app.connect ?? app.disconnect);

/** Whether callers may use SUBSCRIBE and PUBLISH. */
export const opensPubsub = ({ pubsub }: AppHooks): boolean => Boolean(pubsub) && pubsub !== "internal";
