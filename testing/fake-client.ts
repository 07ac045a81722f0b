// A client whose commands are functions of the test's.

import { rejection } from "../client/calls/failure.js";
import { type Limited, limit } from "../client/calls/limits.js";
import { Channel } from "../client/connections/channel.js";
import type { ClientOptions, OutgoingCall } from "../client/options.js";
import { clientFor } from "../client/proxy.js";
import type { Client } from "../client/types.js";
import { callError } from "../protocol/error-line.js";
import { RpcError } from "../protocol/errors.js";
import type { Metadata } from "../server/define/context.js";

/** Some of a client's methods. Each may give its result without a promise, and has the call as `this`. */
export type FakeMethods<Methods> = {
  [Name in keyof Methods & string]?: Methods[Name] extends (...args: infer Args) => infer Outcome
    ? (this: OutgoingCall & { metadata: Metadata }, ...args: Args) => FakeOutcome<Outcome>
    : FakeMethods<Methods[Name]>;
};

type FakeOutcome<Outcome> =
  Outcome extends AsyncIterable<infer Item>
    ? AsyncIterable<Item> | Iterable<Item>
    : Awaited<Outcome> extends null
      ? unknown
      : Awaited<Outcome> | PromiseLike<Awaited<Outcome>>;

/** An error that a fake throws is the other service's, as if it had crossed the wire. */
const asReceived = (error: unknown, { command }: OutgoingCall): unknown =>
  error instanceof RpcError ? callError(command, error.code, error.message, { data: error.data }) : error;

async function* received(
  items: AsyncIterable<unknown> | Iterable<unknown>,
  call: OutgoingCall,
): AsyncGenerator<unknown> {
  try {
    yield* items;
  } catch (error) {
    await rejection(asReceived(error, call), call);
  }
}

const isGenerator = (value: unknown): value is AsyncIterable<unknown> =>
  typeof value === "object" &&
  value !== null &&
  (Symbol.asyncIterator in value || (Symbol.iterator in value && "next" in value));

async function runMethod(methods: object, call: OutgoingCall): Promise<unknown> {
  const method = call.command
    .split(".")
    .reduce<unknown>(
      (group, key) => (group && Object.hasOwn(group, key) ? Reflect.get(group, key) : undefined),
      methods,
    );
  if (typeof method !== "function") throw new RpcError("INVALID_COMMAND", `the fake client has no ${call.command}`);
  const result = await method.apply({ ...call, metadata: call.metadata ?? {} }, call.args);
  return isGenerator(result) ? received(result, call) : (result ?? null);
}

function answer(methods: object, call: OutgoingCall, defaultTimeout: number): Promise<unknown> {
  return new Promise((resolve) => {
    let isOver = false;
    const end = (outcome: () => unknown): void => {
      if (!isOver) resolve(outcome());
      isOver = true;
      target.limits?.clear();
    };
    const fail = (error: unknown): void => end(() => rejection(error, call));
    const target: Limited = {
      limits: undefined,
      expire: (ms) => fail(callError(call.command, "DEADLINE_EXCEEDED", `the call did not finish within ${ms} ms`)),
      cancel: (cause) => fail(callError(call.command, "CANCELLED", "the call was cancelled", { cause })),
    };
    limit(target, call.timeout ?? defaultTimeout, call);
    if (isOver) return;
    runMethod(methods, call).then(
      (result) => end(() => result),
      (error: unknown) => fail(asReceived(error, call)),
    );
  });
}

/**
 * Makes a client that needs no server: `fakeClient<typeof inventory>({ reserve: () => true })`. `withOptions`, `close`,
 * `isRpcError` and `passOn` treat it as a real one. A command that is left out fails with `INVALID_COMMAND`.
 */
export function fakeClient<Api>(
  methods: FakeMethods<Client<Api>>,
  options: Pick<ClientOptions, "forward" | "metadata" | "timeout" | "interceptors"> = {},
): Client<Api> {
  const fake = (call: OutgoingCall): Promise<unknown> => answer(methods, call, options.timeout ?? 0);
  const channel = new Channel([], { ...options, interceptors: [...(options.interceptors ?? []), fake] });
  // What needs a real connection, such as `subscribe`, then fails at once.
  void channel.close(0);
  return clientFor({ channel, options: { metadata: options.metadata } }) as Client<Api>;
}
