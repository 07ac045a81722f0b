// rawCommand(): the builder for commands that take plain bytes and answer with any RESP value, as Redis's do.

import { type CommandSpec, mergeMeta } from "../../contract/command.js";
import type { RespInput } from "../../protocol/resp/value.js";
import type { Context, Meta, Middleware } from "./context.js";
import type { RawArguments } from "./raw-arguments.js";

/** The reply `+OK`. */
export const OK: RespInput = Object.freeze({ type: "simple", value: "OK" });

/** A finished raw command, for `defineApp`. The typed client has no method for it. */
export interface RawCommand<Needs = unknown> {
  readonly "~command": CommandSpec;
  readonly "~raw"?: { needs: Needs };
}

/** Declares a raw command. The steps that it shares with `command()` mean the same. */
export interface RawCommandBuilder<Needs = unknown, LoggedIn extends boolean = false, Added = unknown> {
  /** Says what the command does, for redis-cli's help. */
  describe(text: string): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Names the arguments, as in `"key value [option...]"`: this sets how many there may be, and redis-cli's hint. Default: any number. */
  args(syntax: string): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Says something of the command for middleware to read as `ctx.meta`. */
  meta(meta: Meta): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Refuses callers who have not logged in. */
  requireAuth(): RawCommandBuilder<Needs, true, Added>;
  /** Middleware gets `{ name, args }`: the name as it was sent, and the arguments as Buffers. */
  use<More>(
    middleware: Middleware<Context<Needs, LoggedIn> & Added, More>,
  ): RawCommandBuilder<Needs, LoggedIn, Added & More>;
  /** Replaces the server's `--timeout`; 0 for none. */
  timeout(ms: number): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Lets pipelined calls overlap. Their replies stay in order. */
  concurrent(): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Lets `calls` of its calls run at once in a worker. Commands that give the same `name` share one limit. */
  concurrency(calls: number, name?: string): RawCommandBuilder<Needs, LoggedIn, Added>;
  /** Finishes the command. An `RpcError` that the handler throws is sent as `CODE message`. */
  run(
    handler: (args: RawArguments, ctx: Context<Needs, LoggedIn> & Added) => RespInput | PromiseLike<RespInput>,
  ): RawCommand<Needs>;
}

function builder(spec: CommandSpec): Record<keyof RawCommandBuilder, unknown> {
  const next = (change: Partial<CommandSpec>): unknown => builder({ ...spec, ...change });
  return {
    describe: (description: string) => next({ description }),
    args: (syntax: string) => next({ syntax: String(syntax) }),
    meta: (meta: Meta) => next({ meta: mergeMeta(spec.meta, meta) }),
    requireAuth: () => next({ requireAuth: true }),
    use: (middleware: Middleware<never>) => next({ middleware: [...spec.middleware, middleware] }),
    timeout: (timeout: number) => next({ timeout }),
    concurrent: () => next({ concurrent: true }),
    concurrency: (calls: number, name?: string) => next({ concurrency: { calls, name } }),
    run: (handler: CommandSpec["handler"]): RawCommand => ({ "~command": { ...spec, handler } }),
  };
}

/** Starts a raw command. `Needs` is as for `command()`. */
export function rawCommand<Needs = unknown>(): RawCommandBuilder<Needs> {
  return builder({ parameters: [], middleware: [], syntax: "[argument...]" }) as RawCommandBuilder<Needs>;
}
