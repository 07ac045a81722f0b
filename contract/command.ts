// command(): the builder with which a user declares a command, and the types that it infers.

import type { StandardSchemaV1 as Schema } from "@standard-schema/spec";
import type { RpcError } from "../protocol/errors.js";
import type { Context, Meta, Middleware, ThreadContext, UserIn } from "../server/define/context.js";

type In<S extends Schema> = Schema.InferInput<S>;
type Out<S extends Schema> = Schema.InferOutput<S>;

/** A command as it was declared. Mistakes in it are found when the app starts, where its name is known. */
export interface CommandSpec {
  description?: string;
  /** Set for a raw command: its arguments, in words. */
  syntax?: string;
  parameters: readonly { name: string; schema: Schema; rest: boolean }[];
  returns?: Schema;
  yields?: Schema;
  receives?: Schema;
  errors?: Readonly<Record<string, Schema | null>>;
  meta?: Meta | null;
  middleware: readonly Middleware<never>[];
  timeout?: number;
  requireAuth?: boolean;
  concurrent?: boolean;
  concurrency?: { calls: number; name: string | undefined };
  idempotent?: boolean;
  keepsKeys?: boolean;
  resume?: { argument: string; field: string | undefined };
  eventSource?: boolean;
  offload?: boolean;
  threadStartup?: () => unknown;
  handler?: (args: never, ctx: never) => unknown;
}

/** What a caller sees of a command. */
export interface Signature {
  args: unknown[];
  result: unknown;
  /** `[Item]` for a command that yields a stream, or else `[]`. */
  yields: unknown[];
  /** `[Item]` for a command that receives a stream, or else `[]`. */
  receives: unknown[];
  errors: unknown;
}

/** A finished command, for `defineApp`. */
export interface Command<Needs = unknown, Sig extends Signature = Signature> {
  readonly "~command": CommandSpec;
  readonly "~types"?: { needs: Needs; signature: Sig };
}

/** What the builder has learnt so far. */
export interface Draft {
  named: unknown;
  positional: unknown[];
  rest: unknown[];
  /** `[what the handler gives, what the caller gets]`, or `[]` without that step. */
  returns: unknown[];
  yields: unknown[];
  /** `[what the caller gives]`, or `[]`. */
  receives: unknown[];
  errors: unknown;
  added: unknown;
  loggedIn: boolean;
  offloaded: boolean;
}

// An alias, since a project that emits declarations can spell that out, but could not name an interface that is not exported.
type Blank = {
  named: unknown;
  positional: [];
  rest: [];
  returns: [];
  yields: [];
  receives: [];
  errors: unknown;
  added: unknown;
  loggedIn: false;
  offloaded: false;
};

type With<D extends Draft, Change> = {
  [Key in keyof Draft]: Key extends keyof Change ? Change[Key] : D[Key];
} extends infer Next extends Draft
  ? Next
  : never;

type Flat<T> = { [Key in keyof T]: T[Key] } & {};

type TrailingOptional<Args extends unknown[]> = Args extends [...infer Before, infer Last]
  ? undefined extends Last
    ? [...TrailingOptional<Before>, Last?]
    : Args
  : [];

/** `ctx.error`, which makes one of the errors that the command declares. `Data` has the last parameters for each code. */
type Declared<Data extends Record<string, unknown[]>> = {
  readonly error: <Code extends keyof Data & string>(
    code: Code,
    message: string,
    ...data: Data[Code]
  ) => RpcError<Code>;
};

/** Of all that is added to the context, an offloaded handler has only this. */
type DeclaredIn<D extends Draft> = Pick<D["added"], keyof D["added"] & "error">;

type HandlerContext<Needs, D extends Draft> = D["offloaded"] extends true
  ? ThreadContext<UserIn<Needs, D["loggedIn"]>> & DeclaredIn<D>
  : Context<Needs, D["loggedIn"]> & D["added"];

type HandlerResult<D extends Draft> = D["yields"] extends [infer Item, unknown]
  ? AsyncIterable<Item> | Iterable<Item>
  : D["returns"] extends [infer Result, unknown]
    ? Result | PromiseLike<Result>
    : unknown;

type ItemField<D extends Draft> = D["yields"] extends [unknown, infer Item] ? keyof Item & string : never;

type SignatureOf<D extends Draft, Result> = {
  args: [...TrailingOptional<D["positional"]>, ...D["rest"]];
  result: D["returns"] extends [unknown, infer Sent] ? Sent : Awaited<Result>;
  yields: D["yields"] extends [unknown, infer Item] ? [Item] : [];
  receives: D["receives"];
  errors: D["errors"];
};

/** What other files need of a draft. The types above are not exported, since a project that emits declarations could then not spell them out. */
export interface Drafted<Needs, D extends Draft, Result = unknown> {
  handler: (args: Flat<D["named"]>, ctx: HandlerContext<Needs, D>) => HandlerResult<D>;
  signature: SignatureOf<D, Result>;
}

type OffloadedBuilder<Needs, D extends Draft, Resources> = {
  /** Finishes the command with its handler. */
  run<Result extends HandlerResult<D>>(
    handler: (
      args: Flat<D["named"]>,
      ctx: ThreadContext<UserIn<Needs, D["loggedIn"]>> & { readonly resources: Resources } & DeclaredIn<D>,
    ) => Result,
  ): Command<Needs, SignatureOf<D, Result>>;
};

/** Declares a command step by step. Each step gives a new builder, so a half-built one can be shared. */
export interface CommandBuilder<Needs = unknown, D extends Draft = Blank> {
  readonly "~draft": CommandSpec;
  readonly "~draftTypes"?: { needs: Needs; draft: D };
  /** Names what the context must hold, as `command<Needs>()` does. It is for a builder that comes from a contract. */
  needs<More>(): CommandBuilder<Needs & More, D>;
  /** Says what the command does, for `respack describe`, redis-cli and generated clients. */
  describe(text: string): CommandBuilder<Needs, D>;
  /** Adds an argument. A trailing one is optional if its schema accepts undefined. */
  arg<Name extends string, S extends Schema>(
    name: Name,
    schema: S,
  ): CommandBuilder<
    Needs,
    With<D, { named: D["named"] & Record<Name, Out<S>>; positional: [...D["positional"], In<S>] }>
  >;
  /** Takes any further arguments, each checked by `schema`, as an array. */
  rest<Name extends string, S extends Schema>(
    name: Name,
    schema: S,
  ): CommandBuilder<Needs, With<D, { named: D["named"] & Record<Name, Out<S>[]>; rest: In<S>[] }>>;
  /** Checks the result. What the schema outputs is what is sent. */
  returns<S extends Schema>(schema: S): CommandBuilder<Needs, With<D, { returns: [In<S>, Out<S>] }>>;
  /** Makes the command a stream: its handler is a generator, and each item is checked. */
  yields<S extends Schema>(schema: S): CommandBuilder<Needs, With<D, { yields: [In<S>, Out<S>] }>>;
  /** Lets the caller send a stream, which the handler reads from `ctx.input`. */
  receives<S extends Schema>(
    schema: S,
  ): CommandBuilder<
    Needs,
    With<D, { receives: [In<S>]; added: D["added"] & { readonly input: AsyncIterable<Out<S>> } }>
  >;
  /** Declares the `RpcError` codes that the handler throws, each with the schema of its data, or null for none. `ctx.error` makes them. */
  errors<Errors extends Record<string, Schema | null>>(
    errors: Errors,
  ): CommandBuilder<
    Needs,
    With<
      D,
      {
        errors: D["errors"] & { [Code in keyof Errors]: Errors[Code] extends Schema ? Out<Errors[Code]> : undefined };
        added: D["added"] &
          Declared<{ [Code in keyof Errors]: Errors[Code] extends Schema ? TrailingOptional<[In<Errors[Code]>]> : [] }>;
      }
    >
  >;
  /** Says something of the command for middleware to read as `ctx.meta`, such as a role. It adds to earlier `.meta()` steps. */
  meta(meta: Meta): CommandBuilder<Needs, D>;
  /** Refuses calls that have no user, so that `ctx.user` is always there. */
  requireAuth(): CommandBuilder<Needs, With<D, { loggedIn: true }>>;
  /** Runs middleware around the handler, inside the app's own. */
  use<Added>(
    middleware: Middleware<Context<Needs, D["loggedIn"]> & D["added"], Added, D["named"]>,
  ): CommandBuilder<Needs, With<D, { added: D["added"] & Added }>>;
  /** Gives a call up after `ms` milliseconds, in place of the server's `--timeout`. 0 means never. */
  timeout(ms: number): CommandBuilder<Needs, D>;
  /** Lets pipelined calls on one connection overlap with others that are marked so. Replies stay in order. */
  concurrent(): CommandBuilder<Needs, D>;
  /**
   * Lets `calls` of the command's calls run at once in a worker, as for a pool of that size. The other calls wait in the server.
   * Commands that give the same `name` share one limit.
   */
  concurrency(calls: number, name?: string): CommandBuilder<Needs, D>;
  /** Says in a contract that calls may have idempotency keys. The server's command must then use the wrapper that keeps them. */
  keepsKeys(): CommandBuilder<Needs, D>;
  /** Says that running a call twice does no harm, so that the client may send it again after a lost connection. */
  idempotent(): CommandBuilder<Needs, D>;
  /**
   * Lets a stream go on after a deploy or a lost connection. The client starts it again with `argument` set to the position of the
   * last item that it has read: that item's `field`, or without a field the item itself. The handler yields what comes after.
   */
  resumable(argument: keyof D["named"] & string, field?: ItemField<D>): CommandBuilder<Needs, D>;
  /** Lets a browser's `EventSource` read the stream through the gateway. That is a GET request, so the handler must change nothing. */
  eventSource(): CommandBuilder<Needs, D>;
  /**
   * Runs the handler in a thread, for work that would hold up the event loop. Commands that are given the same function share
   * its resources. A thread that is stuck in a native call counts against --offload-threads until that call ends.
   */
  offload(): CommandBuilder<Needs, With<D, { offloaded: true }>>;
  /** The same, with a hook that runs once in each thread. What it returns is `ctx.resources`. This is the last step before `.run()`. */
  offload<Resources>(threadStartup: () => Resources): OffloadedBuilder<Needs, D, Awaited<Resources>>;
  /** Finishes the command with its handler. */
  run<Result extends HandlerResult<D>>(
    handler: (args: Flat<D["named"]>, ctx: HandlerContext<Needs, D>) => Result,
  ): Command<Needs, SignatureOf<D, Result>>;
}

/** Every call shares the result, so it is frozen. Null stands for a mistake, which is reported with the command's name. */
export function mergeMeta(before: CommandSpec["meta"], meta: Meta): Meta | null {
  return before !== null && isRecord(meta) ? Object.freeze({ ...before, ...meta }) : null;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function builder(spec: CommandSpec): Record<Exclude<keyof CommandBuilder, "~draftTypes">, unknown> {
  const next = (change: Partial<CommandSpec>): unknown => builder({ ...spec, ...change });
  // A schema that is undefined must be reported, not taken for a step that was left out.
  const given = (schema: Schema): Schema => schema ?? null;
  return {
    "~draft": spec,
    needs: () => next({}),
    keepsKeys: () => next({ keepsKeys: true }),
    describe: (description: string) => next({ description }),
    arg: (name: string, schema: Schema) => next({ parameters: [...spec.parameters, { name, schema, rest: false }] }),
    rest: (name: string, schema: Schema) => next({ parameters: [...spec.parameters, { name, schema, rest: true }] }),
    returns: (schema: Schema) => next({ returns: given(schema) }),
    yields: (schema: Schema) => next({ yields: given(schema) }),
    receives: (schema: Schema) => next({ receives: given(schema) }),
    errors: (errors: CommandSpec["errors"]) => next({ errors: { ...spec.errors, ...errors } }),
    meta: (meta: Meta) => next({ meta: mergeMeta(spec.meta, meta) }),
    requireAuth: () => next({ requireAuth: true }),
    use: (middleware: Middleware<never>) => next({ middleware: [...spec.middleware, middleware] }),
    timeout: (timeout: number) => next({ timeout }),
    concurrent: () => next({ concurrent: true }),
    concurrency: (calls: number, name?: string) => next({ concurrency: { calls, name } }),
    idempotent: () => next({ idempotent: true }),
    resumable: (argument: string, field?: string) => next({ resume: { argument, field } }),
    eventSource: () => next({ eventSource: true }),
    offload: (threadStartup: CommandSpec["threadStartup"]) => next({ offload: true, threadStartup }),
    run: (handler: CommandSpec["handler"]): Command => ({ "~command": { ...spec, handler } }),
  };
}

/**
 * Starts a command. `Needs` names what its context must hold, such as `{ user: User; resources: { db: Database } }`;
 * `defineApp` checks that the app provides it.
 */
export function command<Needs = unknown>(): CommandBuilder<Needs> {
  return builder({ parameters: [], middleware: [] }) as CommandBuilder<Needs>;
}
