// idempotency(): the plugin, and its wrapper that runs a call with a key at most once.

import { createHash } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { errorFields } from "../protocol/error-fields.js";
import { RpcError } from "../protocol/errors.js";
import type { Context, HookContext, Middleware } from "../server/define/context.js";
import { type Plugin, plugin } from "../server/define/plugin.js";
import { type KeyedWrapper, transactional, type Wrapper } from "../server/define/transactional.js";
import { fingerprintOf, isSameCall } from "./fingerprint.js";
import { KEY_FORMAT, type KeyStore, type StoredCall } from "./store.js";

const NAME = "idempotency";
const DAY_MS = 86_400_000;
const SWEEP_MS = 60_000;

/** The options of `idempotency`. */
export interface IdempotencyOptions<Resources, User, Tx> {
  /** Gives the store, from the worker's resources: `({ pool }: Resources) => postgresStore(pool)`. */
  store(resources: Resources): KeyStore<Tx>;
  /** Says whose keys a user's calls have. It is needed if calls have users. Calls without a user share their keys. */
  userId?(user: User): string | number | bigint;
  /** For how many milliseconds a key is kept. Default: 24 hours. */
  ttl?: number;
}

/** What `once` adds to the context. */
export interface OnceContext<Tx> {
  /** The transaction in which the key is stored. The handler writes through it. */
  readonly tx: Tx;
  /** Gives the key for a call that this call makes: the same at each repeat, and another for each `step`. Without a key of its own, it gives undefined. */
  deriveKey(step: string): string | undefined;
}

/** The plugin, for `plugins`. */
export interface Idempotency<Resources, User, Tx> extends Plugin<unknown, [], unknown> {
  /** A command opts in with `.use(once)`. It then runs in a transaction of the store. */
  readonly once: Middleware<Context<{ resources: Resources; user: User }>, OnceContext<Tx>>;
}

const digestOf = (...parts: (string | null)[]): string =>
  createHash("sha256").update(JSON.stringify(parts)).digest("hex");

/** Makes a retried write happen once. A call's key and its reply are stored in the transaction of its write. */
export function idempotency<Resources, Tx, User = unknown>(
  options: IdempotencyOptions<Resources, User, Tx>,
): Idempotency<Resources, User, Tx> {
  const { ttl = DAY_MS } = options ?? {};
  if (typeof options?.store !== "function")
    throw new TypeError("idempotency() needs `store`, a function such as ({ pool }) => postgresStore(pool).");
  if (!(Number.isSafeInteger(ttl) && ttl > 0))
    throw new RangeError("The ttl of idempotency() must be a whole number of milliseconds, from 1 up.");

  // Two users must never share their keys by mistake, so anything doubtful fails the call.
  const ownerOf = (user: User | undefined): string | null => {
    if (user === undefined) return null;
    const id = options.userId?.(user);
    if ((typeof id === "string" && id !== "") || typeof id === "bigint" || Number.isFinite(id)) return String(id);
    throw new TypeError("this call has a user, so idempotency() needs a `userId` that gives the user's id");
  };

  const wrapper: KeyedWrapper = async (given, run, args, keyed) => {
    const { command, resources, user, signal } = given as Context<{ resources: Resources; user: User }>;
    const store = options.store(resources);
    const owner = ownerOf(user);
    const runIn = async (tx: Tx, deriveKey: OnceContext<Tx>["deriveKey"]): Promise<void> => {
      await run({ tx, deriveKey });
      // A repeat runs no middleware, so anybody could get this user's reply.
      if (owner === null && (given as { user?: unknown }).user !== undefined)
        throw new TypeError(
          "idempotency keys need the user from `identify` or `authenticate`, and middleware has set it",
        );
    };
    if (keyed === undefined) return store.transaction((tx) => runIn(tx, () => undefined), signal);
    // A command's name ignores letter case, and so must a key that outlives a change of it.
    const id = digestOf(command.toLowerCase(), owner, keyed.key);
    const fingerprint = fingerprintOf(keyed.sent, args);
    let own: StoredCall | undefined;
    const write = async (tx: Tx): Promise<StoredCall> => {
      await runIn(tx, (step) => digestOf(id, String(step)));
      own = { format: KEY_FORMAT, fingerprint, reply: keyed.reply() };
      return own;
    };
    const stored = await store.once(id, ttl, write, signal);
    if (stored === own) return undefined;
    if (stored.format > KEY_FORMAT)
      throw new Error(`the key is stored in format ${stored.format}, and this release knows up to ${KEY_FORMAT}`);
    if (!isSameCall(fingerprint, stored.fingerprint))
      throw new RpcError("IDEMPOTENCY_KEY_REUSED", "This key has been used with other arguments.");
    return keyed.replay(stored.reply);
  };

  const leader = async ({ resources, log, signal }: HookContext & { signal: AbortSignal }): Promise<void> => {
    while (!signal.aborted) {
      await delay(Math.min(ttl, SWEEP_MS), undefined, { signal, ref: false });
      try {
        while (!signal.aborted && (await options.store(resources as Resources).sweep())) await delay(10);
      } catch (error) {
        log.warn(
          { error: errorFields(error) },
          "Expired idempotency keys could not be deleted. That will be tried again.",
        );
      }
    }
  };

  const once = transactional(Object.assign(wrapper, { keeper: NAME }) as unknown as Wrapper<object, OnceContext<Tx>>);
  return { ...plugin({ name: NAME, hooks: { leader } }), once };
}
