// defineApp(): commands and hooks, with types that check each command's needs against what the app provides.

import type { Command } from "./command.js";
import type { ConnectionInfo, Context, Metadata, Middleware, Publish, ThreadContext } from "./context.js";
import type { Logger, PinoLogger } from "./log.js";
import type { RawCommand } from "./raw-command.js";

type Awaitable<T> = T | PromiseLike<T>;

/** Commands by name. A nested group's names are joined with dots. */
export interface CommandGroup {
  readonly [name: string]: Command | RawCommand | CommandGroup;
}

/** What a caller logs in with. */
export interface Credentials {
  /** `"default"` if only a password was sent, as in Redis. */
  username: string;
  /** Compare it with `passwordMatches`, which takes the same time for any guess. */
  password: string;
}

/** What the hooks that run once `startup` has finished are given. */
export interface HookContext<Resources = unknown> {
  /** What `startup` returned in this worker. */
  readonly resources: Resources;
  /** Sends a message to a channel's subscribers. */
  readonly publish: Publish;
  /** The server's log. */
  readonly log: Logger & PinoLogger;
  /** Listens to a channel as one subscriber. It resolves, once it is listening, with a function that stops it. */
  subscribe(channel: string | Uint8Array, listener: (message: Buffer) => void): Promise<() => void>;
}

/** What the hooks of a connection are given. */
export interface ConnectionContext<User = unknown, State = unknown, Resources = unknown>
  extends HookContext<Resources> {
  /** Who is at the other end. */
  readonly connection: ConnectionInfo;
  /** What `state` made for this connection. */
  readonly state: State;
  /** What `authenticate` returned, once the connection has logged in. */
  readonly user: User | undefined;
}

/** What a caller wants to do with a channel. For `psubscribe`, the channel is the pattern. */
export type ChannelAction = "subscribe" | "psubscribe" | "publish";

/** Everything that an app has besides its commands and middleware. */
export interface AppHooks<User = unknown, State = unknown, Resources = unknown, Identity = User, Caller = Identity> {
  /** The app's name, for its contract and for OpenAPI. */
  title?: string;
  /** The version of its API, for the same. */
  version?: string;
  /** The HTTP status with which the gateway answers each of the app's error codes, such as `{ NOT_FOUND: 404 }`. Default: 422. */
  statuses?: Readonly<Record<string, number>>;
  /** Runs once, in one worker, before any worker starts, and again before a reload's new workers start: for migrations. */
  prepare?(ctx: { readonly log: Logger & PinoLogger }): Awaitable<unknown>;
  /** Runs in each worker before it serves. What it returns is `ctx.resources`. */
  startup?(ctx: { readonly log: Logger & PinoLogger }): Awaitable<Resources>;
  /** Runs in each worker after its last call. */
  shutdown?(ctx: HookContext<NoInfer<Resources>>): Awaitable<unknown>;
  /** Runs in exactly one live worker at a time: for timers and the like. It must stop when `signal` is aborted. */
  leader?(ctx: HookContext<NoInfer<Resources>> & { readonly signal: AbortSignal }): Awaitable<unknown>;
  /** Runs each second in each worker. While it throws, gives false or hangs in every worker, `/readyz` fails. */
  ready?(ctx: HookContext<NoInfer<Resources>>): Awaitable<unknown>;
  /** Makes `ctx.state`, once for each connection. */
  state?(): Awaitable<State>;
  /**
   * Takes over the state of a connection that has moved here from another worker, as in a reload. It runs after `state`,
   * `connect` and `authenticate`, and what it returns becomes `ctx.state`. `previous` is a structured clone, and may be
   * from older code. Without this hook, the connections of an app with `state`, `connect` or `disconnect` do not move.
   */
  restoreState?(
    previous: NoInfer<State>,
    ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>,
    // biome-ignore lint/suspicious/noConfusingVoidType: a hook that changes ctx.state in place returns nothing
  ): Awaitable<NoInfer<State> | void>;
  /** Checks a login. What it returns is `ctx.user`; a falsy value refuses the login. */
  authenticate?(
    credentials: Credentials,
    ctx: ConnectionContext<unknown, NoInfer<State>, NoInfer<Resources>>,
  ): Awaitable<User | null | undefined | false>;
  /**
   * Gives the user of one call, as from a token in its metadata. A falsy value means that the call has no user.
   * Here `ctx.user` is the connection's, which no call gets unless this hook returns it. `ctx` can be a call's `parent`.
   */
  identify?(
    metadata: Metadata,
    ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>> &
      Pick<ThreadContext, "deadline" | "metadata">,
  ): Awaitable<Identity | null | undefined | false | "">;
  /** With `"required"`, every command needs a user. Default: `"optional"`, where only `.requireAuth()` does. */
  auth?: "optional" | "required";
  /** Decides whether a call may run, before its arguments are read. Only `true` allows it. */
  authorize?(
    user: NoInfer<Caller> | undefined,
    command: string,
    ctx: ConnectionContext<NoInfer<Caller>, NoInfer<State>, NoInfer<Resources>>,
  ): Awaitable<boolean>;
  /** With `"redis"`, an unknown command, a wrong number of arguments and a refused login or permission are worded as Redis does. */
  dialect?: "respack" | "redis";
  /** Wraps the calls of each MULTI/EXEC, to make them atomic. `run` is synchronous if every handler is. If this throws, EXEC fails. If it gives null in place of calling `run`, EXEC answers null. */
  transaction?(
    run: () => void | Promise<void>,
    ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>,
  ): Awaitable<unknown>;
  /** Turns on WATCH and UNWATCH. It notes in `ctx.state` what `transaction` needs to tell whether these keys have changed. */
  watch?(keys: Buffer[], ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>): Awaitable<unknown>;
  /** Forgets what `watch` noted. It runs for UNWATCH and DISCARD, and after each EXEC. */
  unwatch?(ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>): void;
  /** Adds sections to INFO, each with its fields. It is not asked before a login, if the app has logins. */
  info?(
    ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>,
  ): Record<string, Record<string, string | number>>;
  /** Turns on SUBSCRIBE, PSUBSCRIBE, their opposites, PUBLISH, PUBSUB, `ctx.publish` and `ctx.subscribe`. */
  pubsub?: boolean;
  /** Decides whether a caller may use a channel. Only `true` allows it. It is not asked about `ctx.publish`. */
  authorizeChannel?(
    user: NoInfer<Caller> | undefined,
    action: ChannelAction,
    channel: string,
    ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>,
  ): Awaitable<boolean>;
  /** Runs before a connection's first call. If it throws, the connection is closed. */
  connect?(ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>): Awaitable<unknown>;
  /** Runs when a connection that `connect` let in has closed. */
  disconnect?(ctx: ConnectionContext<NoInfer<User>, NoInfer<State>, NoInfer<Resources>>): Awaitable<unknown>;
}

export interface AppSpec extends AppHooks {
  commands: CommandGroup;
  fallback?: RawCommand;
  use?: readonly Middleware<never>[];
}

/** An app, ready to be served. Export it as the default, and give its type to `connect`. */
export interface App<Commands = unknown> {
  readonly "~app": AppSpec;
  readonly "~commands"?: Commands;
}

/** Marks an app whose middleware is not known one by one, and so may add anything. */
type Open = { "~open": true };

type Unmet<Needs, Has> = {
  [Key in keyof Needs]-?: Has extends Pick<Needs, Key> ? never : Key;
}[keyof Needs];

// Checked command by command, so that the cost grows in step with the app and an error points at its command.
type Satisfied<Group, Has> = { [Name in keyof Group]: Met<Group[Name], Has> };

type Met<Item, Has> = "~raw" extends keyof Item
  ? Item extends RawCommand<infer Needs>
    ? Provides<Has, Needs>
    : never
  : Item extends Command<infer Needs>
    ? Provides<Has, Needs>
    : Satisfied<Item, Has>;

type Provides<Has, Needs> = Has extends (Has extends Open ? Pick<Needs, keyof Needs & keyof Has> : Needs)
  ? unknown
  : { "the app does not provide what this command needs as": Unmet<Needs, Has> };

type AddedBy<List> = List extends readonly [Middleware<never, infer Added>, ...infer Others]
  ? Added & AddedBy<Others>
  : unknown;

// TypeScript checks the definition once before it has looked inside the hooks. What they provide is `never` then,
// which meets every need, so `Keys` is what tells a hook that is missing from one that is not yet known.
type Provided<Keys, User, State, Resources, Use> = {
  user: "authenticate" extends Keys ? User : "identify" extends Keys ? User : undefined;
  state: "state" extends Keys ? State : undefined;
  resources: "startup" extends Keys ? Resources : undefined;
} & ("use" extends Keys ? (number extends Use[keyof Use & "length"] ? Open : AddedBy<Use>) : unknown);

/** The type of `ctx.user` in a call. */
type CallerOf<Keys, User, Identity> = "identify" extends Keys ? Identity : User;

type AppMiddleware<User, State, Resources> = readonly Middleware<
  Context<{ user: User; state: State; resources: Resources }>
>[];

/** Puts commands and hooks together as an app. Write `startup`, `state`, `authenticate` and `identify` before the hooks that use what they return. */
export function defineApp<
  Commands extends CommandGroup,
  Keys extends keyof AppSpec,
  Fallback extends RawCommand = RawCommand,
  User = never,
  State = never,
  Resources = never,
  Identity = never,
  const Use extends AppMiddleware<CallerOf<Keys, User, Identity>, State, Resources> = AppMiddleware<
    CallerOf<Keys, User, Identity>,
    State,
    Resources
  >,
>(
  definition: AppHooks<User, State, Resources, Identity, CallerOf<Keys, User, Identity>> & {
    commands: Commands &
      NoInfer<Satisfied<Commands, Provided<Keys, CallerOf<Keys, User, Identity>, State, Resources, Use>>>;
    /** Gets the calls of every name that is no command. */
    fallback?: Fallback & NoInfer<Met<Fallback, Provided<Keys, CallerOf<Keys, User, Identity>, State, Resources, Use>>>;
    /** Middleware for every command, outermost first. */
    use?: Use;
  } & Record<Keys, unknown>,
): App<Commands> {
  return { "~app": definition as unknown as AppSpec };
}

export function isApp(value: unknown): value is App {
  return typeof value === "object" && value !== null && "~app" in value;
}

/** Whether the app keeps anything for each connection. */
export const hasConnectionState = (app: AppSpec): boolean => Boolean(app.state ?? app.connect ?? app.disconnect);
