// Compiled against the first release and against this package, never run. It uses each declaration that has changed since.

import {
  type AppHooks,
  type ChannelAction,
  type ConnectionContext,
  type Context,
  command,
  defineApp,
  type HookContext,
  type Logger,
  type Middleware,
  middleware,
  type Publish,
  type RawCommand,
  rawCommand,
  type ServeOptions,
} from "respack";
import type { CallOptions, Client, ClientOptions } from "respack/client";
import type { TestOptions } from "respack/testing";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `is<number>()(value)` compiles only if the value's type is exactly number. */
declare const is: <Expected>() => <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

type User = { name: string };
type State = { count: number };
type Resources = { db: string };
type Needs = { user: User; state: State; resources: Resources };
type Connection = ConnectionContext<User, State, Resources>;

// No option has become required, and a count of connections is any number.
export const empty: [AppHooks, CallOptions, ClientOptions, ServeOptions, TestOptions] = [{}, {}, {}, {}, {}];
export const pooled = (connections: number): ClientOptions => ({ connections });

// Every log is a Logger, and a Logger still needs only four methods.
export const logs = (hook: HookContext, call: Context): Logger[] => [hook.log, call.log, console];

// Hooks whose parameters are spelt out. As properties, they are checked more strictly than as methods.
const hooks = {
  prepare: (ctx: { readonly log: Logger }) => ctx.log.info("preparing"),
  startup: async (_ctx: { readonly log: Logger }) => ({ db: "" }),
  state: () => ({ count: 0 }),
  authenticate: () => ({ name: "" }),
  authorize: (_user: User | undefined, _command: string, _ctx: Connection) => true,
  authorizeChannel: (_user: User | undefined, _action: ChannelAction, _channel: string, _ctx: Connection) => true,
};
export const spelt: AppHooks<User, State, Resources> = hooks;
export const bare: AppHooks = hooks;

// Hooks whose parameters come from the three released type arguments.
export const annotated: AppHooks<User, State, Resources> = {
  prepare: ({ log }) => log.warn({ a: 1 }, "fields"),
  authorize(user, _command, ctx) {
    is<User | undefined>()(user);
    is<Connection>()(ctx);
    return true;
  },
  authorizeChannel(user, _action, _channel, ctx) {
    is<User | undefined>()(user);
    is<Connection>()(ctx);
    return true;
  },
};

const commands = { name: command<Needs>().run((_, ctx) => ctx.user?.name) };
const fallback = rawCommand<Needs>().run((_, ctx) => ctx.user?.name ?? "");

// Everything inferred.
defineApp({
  startup: () => ({ db: "" }),
  state: () => ({ count: 0 }),
  authenticate: () => ({ name: "" }),
  authorize(user, _command, ctx) {
    is<User | undefined>()(user);
    is<State>()(ctx.state);
    return true;
  },
  use: [
    (ctx, next) => {
      is<User | undefined>()(ctx.user);
      return next();
    },
  ],
  commands,
  fallback,
});

// All seven released type arguments, by position.
const use = [middleware()((_ctx, next) => next({ tenant: "a" }))] as const;
const tenant = command<{ tenant: string }>().run((_, ctx) => ctx.tenant);
type Keys = keyof typeof hooks | "commands" | "fallback" | "use";
defineApp<{ tenant: typeof tenant }, Keys, RawCommand<Needs>, User, State, Resources, typeof use>({
  ...hooks,
  commands: { tenant },
  fallback,
  use,
});

// @ts-expect-error without `authenticate` there is no user
defineApp({ startup: hooks.startup, state: hooks.state, commands });
// @ts-expect-error the same for a fallback
defineApp({ startup: hooks.startup, state: hooks.state, commands: {}, fallback });

// Publishing is still a `Publish`, and middleware still takes two type arguments and any arguments.
export const publishers = (hook: HookContext, call: Context): Publish[] => [hook.publish, call.publish];
export const open = (pubsub: boolean): AppHooks => ({ pubsub });
const anyArguments: Middleware<Context, { size: number }> = (_ctx, next, args) => {
  is<Readonly<Record<string, unknown>>>()(args);
  return next({ size: Object.keys(args).length });
};
command()
  .use(anyArguments)
  .run((_, ctx) => is<number>()(ctx.size));
const listed: Middleware[] = [anyArguments];
defineApp({ use: listed, commands: { size: command<{ size: number }>().run(() => 1) } });

// An interface of methods is the client's type as it is.
declare const spelledOut: Client<{ add(a: number): Promise<number> }>;
is<Promise<number>>()(spelledOut.add(1));
