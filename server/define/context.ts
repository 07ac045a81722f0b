// The types of what handlers, middleware and hooks are given.

import type { PeerCertificate } from "node:tls";
import type { Messages, PublishValue, TypedChannel } from "./channel.js";
import type { Logger, PinoLogger } from "./log.js";

/** Who is at the other end. */
export interface ConnectionInfo {
  /** Unique within the worker. */
  readonly id: number;
  /** The peer's IP address: behind a listed proxy, the real one. Undefined on a Unix socket. */
  readonly address: string | undefined;
  /** The peer's port, from the same source as `address`. */
  readonly port: number | undefined;
  /** The client's verified certificate, under `--tls-ca`. */
  readonly certificate: PeerCertificate | undefined;
}

/** Text that a caller sends along with a call, such as a request id. */
export type Metadata = Readonly<Record<string, string>>;

/** Types `.meta()` and `ctx.meta` for the whole app: `declare module "respack" { interface CommandMeta { role: Role } }`. */
// biome-ignore lint/suspicious/noEmptyInterface: an app adds the members
export interface CommandMeta {}

/** What a command says of itself with `.meta()`. */
export type Meta = Readonly<keyof CommandMeta extends never ? Record<string, unknown> : Partial<CommandMeta>>;

type UserOf<Needs> = Needs extends { user: infer User } ? User : unknown;

/** What the handler of an offloaded command is given. Its thread has copies of these, and nothing else of the worker's. */
export interface ThreadContext<User = unknown> {
  /** The command's name as the app declares it, such as `account.whoami`. */
  readonly command: string;
  /** What `identify` returned for this call, or without that hook what `authenticate` returned. */
  readonly user: User;
  /** The connection that the call came on. */
  readonly connection: ConnectionInfo;
  /** What the caller sent along. It is empty if there was nothing. */
  readonly metadata: Metadata;
  /** When the call will be given up, comparable to `Date.now()`. */
  readonly deadline: number | undefined;
  /** What the command was given with `.meta()`. It is empty without that step. */
  readonly meta: Meta;
}

/** Sends a message to a channel's subscribers on every worker, and resolves with how many there were. It needs `pubsub` in `defineApp`. */
export type Publish = (channel: string | Uint8Array, message: string | Uint8Array) => Promise<number>;

/** What the hooks of a worker are given. */
export interface HookContext<Resources = unknown> {
  /** What `startup` returned in this worker. `startup` itself gets what the plugins before it have returned. */
  readonly resources: Resources;
  /** Sends a message to a channel's subscribers. */
  readonly publish: PublishValue & Publish;
  /** The server's log. */
  readonly log: Logger & PinoLogger;
  /** Gives the values of a channel that has a schema. A loop in `leader` ends with that hook's signal, and any other before `shutdown`. */
  subscribe<Heard>(channel: TypedChannel<unknown, Heard>): Messages<Heard>;
  /** Gives the bytes of each message. */
  subscribe(channel: string | Uint8Array): Messages<Buffer>;
  /** Calls the listener with each value. It resolves, once it is listening, with a function that stops it. */
  subscribe<Heard>(channel: TypedChannel<unknown, Heard>, listener: (message: Heard) => void): Promise<() => void>;
  /** The same, with the bytes of each message. */
  subscribe(channel: string | Uint8Array, listener: (message: Buffer) => void): Promise<() => void>;
}

export type Subscribe = HookContext["subscribe"];

type WorkerContext = {
  /** Sends a message to a channel's subscribers. */
  readonly publish: PublishValue & Publish;
  /** Listens to a channel until the call ends. */
  readonly subscribe: Subscribe;
  /** Aborted when the deadline passes, the caller cancels, or the connection is lost. */
  readonly signal: AbortSignal;
  /** Aborted when this worker begins to stop, as in a deploy. A long handler can then end early. */
  readonly draining: AbortSignal;
  /** The call's log. What middleware binds to it also appears on the runtime's own lines about the call. */
  readonly log: Logger & PinoLogger;
};

export type UserIn<Needs, LoggedIn extends boolean> = LoggedIn extends true ? UserOf<Needs> : UserOf<Needs> | undefined;

/**
 * What a handler is given besides its arguments. `Needs` names what the app provides: `user` from `identify` or `authenticate`, `state`
 * from `state`, `resources` from `startup`, and whatever the app's middleware adds.
 */
export type Context<Needs = unknown, LoggedIn extends boolean = false> = ThreadContext<UserIn<Needs, LoggedIn>> &
  WorkerContext &
  Readonly<Omit<Needs, "user">>;

/** What `next()` resolves to. `Added` carries the types of the values that the middleware gave to the context. */
export interface Passed<Added = unknown> {
  /** What the handler returned. */
  result: unknown;
  readonly "~added"?: Added;
}

/** Runs the rest of the call, with `values` added to its context. */
export type Next = <Added extends object = object>(values?: Added) => Promise<Passed<Added>>;

/** Runs around a handler, once the arguments are valid. It returns what `next()` gave, or a `{ result }` of its own. */
export type Middleware<Ctx = Context, Added = unknown, Args = unknown> = (
  ctx: Ctx,
  next: Next,
  args: Readonly<Record<string, unknown>> & Args,
) => Promise<Passed<Added>> | Passed<Added>;

/**
 * Makes middleware that can be shared. Name what it needs of the context as for `command`, and then the arguments that it reads:
 * `middleware<{ user: User }, { projectId: string }>()(…)`.
 */
export function middleware<Needs = unknown, Args = unknown>(): <Added>(
  run: Middleware<Context<Needs>, Added, Args>,
) => Middleware<Context<Needs>, Added, Args> {
  return (run) => run;
}
