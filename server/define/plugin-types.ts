// The types that join what an app's plugins give to what the app's own hooks give.

import type { HookContext, Metadata, ThreadContext } from "./context.js";
import type { Awaitable, ConnectionContext, Credentials } from "./hooks.js";
import type { AddedBy, InOrder, Open, Satisfied } from "./needs.js";
import type { From, Plugin } from "./plugin.js";

/** What a list of plugins has in all: their commands, what their hooks give, or what their middleware adds. */
export type Folded<Plugins, Part> = Plugins extends readonly [infer First, ...infer Others]
  ? PartOf<First, Part> & Folded<Others, Part>
  : Plugins extends readonly [...infer Others, infer Last]
    ? Folded<Others, Part> & PartOf<Last, Part>
    : Part extends "added"
      ? AddedByAll<Plugins>
      : unknown;

type PartOf<One, Part> =
  One extends Plugin<infer Commands, infer Use, infer Gives>
    ? Part extends "commands"
      ? Commands
      : Part extends "gives"
        ? Gives
        : AddedByAll<Use>
    : unknown;

type AddedByAll<List> = number extends List[keyof List & "length"] ? Open : AddedBy<List>;

/** What each plugin must be, if the first one's middleware gets `Ctx`, and every command gets `Has`. */
export type Fitting<Plugins, Ctx, Has> = Plugins extends readonly [Plugin<infer Commands, infer Use>, ...infer Others]
  ? readonly [
      Plugin<
        unknown extends Commands ? unknown : Satisfied<Commands, Has>,
        unknown extends Use ? unknown : InOrder<Use, Ctx>
      >,
      ...Fitting<Others, Ctx & AddedBy<Use>, Has>,
    ]
  : readonly unknown[];

/** What `Hook` gives, of the app and its plugins together. */
type Joined<Own, Hook, Keys, Plugins> = Hook extends Keys
  ? Own & From<Folded<Plugins, "gives">, Hook, unknown>
  : From<Folded<Plugins, "gives">, Hook, Own>;

export type JoinedCaller<Own, Keys, Plugins> = "identify" extends Keys
  ? Own
  : From<Folded<Plugins, "gives">, "identify", Joined<Own, "authenticate", Keys, Plugins>>;

/** What the app's hooks and middleware provide, with what its plugins do. */
export type WithPlugins<
  Has extends Record<"user" | "state" | "resources", unknown>,
  Keys,
  Plugins,
  Added = Folded<Plugins, "added">,
> = Plugins extends readonly []
  ? Has
  : Omit<Has, "user" | "state" | "resources"> & {
      user: JoinedCaller<Has["user"], Keys, Plugins>;
      state: Joined<Has["state"], "state", Keys, Plugins>;
      resources: Joined<Has["resources"], "startup", Keys, Plugins>;
    } & Added;

/** A `startup` whose result has been settled as `never` stands below the hook that is asking. A user is never `any`, since a typo there must not compile. */
// biome-ignore lint/suspicious/noExplicitAny: TypeScript has not read that hook yet
type OrUnread<Own, Hook, Keys> = [Own, Hook] extends [never, "startup" & Keys] ? any : Own;

/** What `Hook` gives, as the other hooks see it. */
export type Seen<Own, Hook, Keys, Plugins> = Joined<OrUnread<Own, Hook, Keys>, Hook, Keys, Plugins>;

/** The hooks whose results are inferred. They see `User`, `State` and `Resources`. */
export type Makers<Keys, Plugins, User, State, Resources, MadeUser, MadeState, MadeResources, MadeIdentity> = {
  /** Runs in each worker before it serves. What it returns is `ctx.resources`. */
  startup?(ctx: HookContext<From<Folded<Plugins, "gives">, "startup", undefined>>): Awaitable<MadeResources>;
  /** Makes `ctx.state`, once for each connection. */
  state?(): Awaitable<MadeState>;
  /** Checks a login. What it returns is `ctx.user`; a falsy value refuses the login. */
  authenticate?(
    credentials: Credentials,
    ctx: NoInfer<
      ConnectionContext<unknown, Seen<State, "state", Keys, Plugins>, Seen<Resources, "startup", Keys, Plugins>>
    >,
  ): Awaitable<MadeUser | null | undefined | false>;
  /** Gives the user of one call, as from a token in its metadata. A falsy value means that the call has no user. */
  identify?(
    metadata: Metadata,
    ctx: NoInfer<
      ConnectionContext<
        Seen<User, "authenticate", Keys, Plugins>,
        Seen<State, "state", Keys, Plugins>,
        Seen<Resources, "startup", Keys, Plugins>
      >
    > &
      Pick<ThreadContext, "deadline" | "metadata">,
  ): Awaitable<MadeIdentity | null | undefined | false | "">;
};
