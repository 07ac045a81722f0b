// The hooks of an app or a plugin, and what they are given.

import type { ConnectionInfo, HookContext, Metadata, ThreadContext } from "./context.js";
import type { Logger, PinoLogger } from "./log.js";

export type Awaitable<T> = T | PromiseLike<T>;

/** What a caller logs in with. */
export interface Credentials {
  /** `"default"` if only a password was sent, as in Redis. */
  username: string;
  /** Compare it with `passwordMatches`, which takes the same time for any guess. */
  password: string;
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

/** What `onError` is told besides the error. */
export interface ErrorInfo<User = unknown> {
  /** The id under which the log has the error. The caller's `UNEXPECTED_ERROR` quotes it. */
  readonly errorId: string;
  /** The command whose call has failed, if the error belongs to a call. */
  readonly command: string | undefined;
  /** The hook that has thrown, or `"uncaught"` if nothing caught the error. It is undefined for a command's own code. */
  readonly hook: string | undefined;
  /** `ctx.requestId` if middleware has set it, or else the metadata `request-id` or `x-request-id`. */
  readonly requestId: string | undefined;
  /** The user of the call or the connection. */
  readonly user: User | undefined;
}

/** Everything that an app has besides its commands and middleware. */
export interface AppHooks<User = unknown, State = unknown, Resources = unknown, Identity = User, Caller = Identity> {
  /** The app's name, for its contract and for OpenAPI. */
  title?: string;
  /** The version of its API, for the same. */
  version?: string;
  /** The HTTP status with which the gateway answers each of the app's error codes, such as `{ NOT_FOUND: 404 }`. Default: 422. */
  statuses?: Readonly<Record<string, number>>;
  /**
   * Hears once of each unexpected error. Errors that the app throws as an `RpcError`, and deadlines, are not unexpected.
   * An error from an offload thread, `authenticate` or `identify` is a copy. If this hook throws, that is only logged.
   */
  onError?(error: Error, info: ErrorInfo<NoInfer<Caller>>): unknown;
  /** Runs once, in one worker, before any worker starts, and again before a reload's new workers start: for migrations. */
  prepare?(ctx: { readonly log: Logger & PinoLogger }): Awaitable<unknown>;
  /** Runs in each worker before it serves. What it returns is `ctx.resources`. */
  startup?(ctx: { readonly log: Logger & PinoLogger }): Awaitable<Resources>;
  /** Runs in each worker after its last call. */
  shutdown?(ctx: HookContext<NoInfer<Resources>>): Awaitable<unknown>;
  /** Runs in one live worker of each server at a time: for timers and the like. It must stop when `signal` is aborted. */
  leader?(ctx: HookContext<NoInfer<Resources>> & { readonly signal: AbortSignal }): Awaitable<unknown>;
  /**
   * Runs each second in each worker. While it throws, gives false or hangs in every worker, `/readyz` fails.
   * With --no-metrics it does not run. `onError` hears once of a hook that keeps failing.
   */
  ready?(ctx: HookContext<NoInfer<Resources>>): Awaitable<unknown>;
  /** Makes `ctx.state`, once for each connection. */
  state?(): Awaitable<State>;
  /**
   * Takes over the state of a connection that has moved here from another worker, as in a reload. It runs after `state`,
   * `connect` and `authenticate`, and what it returns, if anything, becomes `ctx.state`. `previous` is a structured clone, and
   * may be from older code. Without this hook, the connections of an app with `state`, `connect` or `disconnect` do not move.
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
   * It may take as long as the caller's timeout or --timeout allows. A command's own `.timeout()` starts after it.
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
  /** `"internal"` turns on `ctx.publish` and `ctx.subscribe`. `true` also lets callers use SUBSCRIBE, PSUBSCRIBE, PUBLISH and their like. */
  pubsub?: boolean | "internal";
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
