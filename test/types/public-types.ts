// Compiled, never run. A line under @ts-expect-error that compiles fails the test, as does any other that does not.

import { command, defineApp, middleware } from "respack";
import { connect, isRpcError, passOn, pin, withOptions } from "respack/client";
import { fakeClient, testApp } from "respack/testing";
import * as v from "valibot";
import { z } from "zod";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `is<number>()(value)` compiles only if the value's type is exactly number. */
declare const is: <Expected>() => <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

interface User {
  name: string;
}

const add = command()
  .arg("a", z.int())
  .arg("b", v.number())
  .returns(z.int())
  .run(({ a, b }) => a + b);

command()
  .returns(z.int())
  // @ts-expect-error a wrong result
  .run(() => "three");
command()
  .returns(z.int())
  // @ts-expect-error a wrong result, later
  .run(async () => "three");
command()
  .arg("a", z.int())
  // @ts-expect-error no such argument
  .run(({ b }) => b);
// @ts-expect-error the caller may not have logged in
command<{ user: User }>().run((_, ctx) => ctx.user.name);
// @ts-expect-error nothing is known of the user
command().run((_, ctx) => ctx.user.name);
// @ts-expect-error the command has not said that it needs resources
command().run((_, ctx) => ctx.resources);
command<{ resources: { db: string } }>()
  .offload()
  // @ts-expect-error a thread has no resources
  .run((_, ctx) => ctx.resources);
command()
  .offload()
  // @ts-expect-error nor a signal
  .run((_, ctx) => ctx.signal);
command()
  .yields(z.int())
  // @ts-expect-error a wrong item
  .run(async function* () {
    yield "one";
  });

const whoami = command<{ user: User }>()
  .requireAuth()
  .returns(z.string())
  .run((_, ctx) => ctx.user.name);
const query = command<{ resources: { db: string } }>().run((_, ctx) => ctx.resources.db);
const counted = command<{ state: { n: number } }>().run((_, ctx) => ctx.state.n);
const tenant = command<{ tenant: string }>().run((_, ctx) => ctx.tenant);
const withTenant = middleware()((ctx, next) => next({ tenant: ctx.metadata.tenant }));

// @ts-expect-error nothing gives a user
defineApp({ commands: { whoami } });
// @ts-expect-error the user has no name
defineApp({ commands: { account: { whoami } }, authenticate: ({ password }) => ({ id: password }) });
// @ts-expect-error startup gives something else
defineApp({ commands: { query }, startup: () => ({ db: 1 }) });
// @ts-expect-error there is no state
defineApp({ commands: { counted } });
// @ts-expect-error no middleware adds a tenant
defineApp({ commands: { tenant } });
// @ts-expect-error this middleware adds something else
defineApp({ commands: { tenant }, use: [(_ctx, next) => next({ other: 1 })] });
// @ts-expect-error a misspelt hook
defineApp({ commands: { add }, authenticat: () => true });
// @ts-expect-error a builder without a handler
defineApp({ commands: { add: command().arg("a", z.int()) } });
defineApp({ commands: { tenant }, use: [(_ctx, next) => next({ tenant: "inline" })] });

const app = defineApp({
  startup: async ({ log }) => ({ db: String(log) }),
  state: () => ({ n: 0 }),
  authenticate: async ({ password }, ctx) => (password === ctx.resources.db ? { name: "a" } : undefined),
  authorize: (user, name) => user?.name === name,
  shutdown: ({ resources }) => is<string>()(resources.db),
  disconnect: ({ state }) => is<number>()(state.n),
  use: [withTenant, (ctx, next) => next({ size: ctx.resources.db.length })],
  commands: {
    add,
    query,
    counted,
    tenant,
    account: { whoami },
    close: command().run(() => {}),
    optional: command()
      .arg("first", z.string())
      .arg("second", z.int().default(1))
      .run(({ second }) => is<number>()(second)),
    sum: command()
      .rest("numbers", z.int())
      .run(({ numbers }) => numbers.length),
    arrives: command().run(() => ({
      set: new Set<bigint>(),
      at: new Date(),
      map: new Map<string, number>(),
      maybe: [undefined],
    })),
    timed: command()
      .use((_ctx, next) => next({ started: 1 }))
      .run((_, ctx) => ctx.started),
    range: command()
      .arg("n", z.int())
      .yields(z.int())
      .run(function* ({ n }) {
        yield n;
      }),
    upload: command()
      .arg("name", z.string())
      .receives(z.int())
      .returns(z.int())
      .run(async (_, ctx) => {
        for await (const n of ctx.input) is<number>()(n);
        return 0;
      }),
    find: command()
      .errors({ NOT_FOUND: z.object({ id: z.int(), at: z.date() }), GONE: null })
      .run(() => 1),
  },
});

const client = await connect<typeof app>("redis://localhost");
is<number>()(await client.add(1, 2));
// @ts-expect-error a wrong argument
await client.add("1", 2);
// @ts-expect-error too few arguments
await client.add(1);
// @ts-expect-error no such command
await client.subtract(1, 2);
is<string>()(await client.account.whoami());
is<null>()(await client.close());
await client.optional("a");
await client.optional("a", 2);
// @ts-expect-error the first is not optional
await client.optional();
await client.sum(1, 2, 3);
// @ts-expect-error a wrong rest argument
await client.sum(1, "2");
const arrived = await client.arrives();
is<(number | bigint)[]>()(arrived.set);
is<Date>()(arrived.at);
is<number>()(arrived.map.anyKey);
is<null[]>()(arrived.maybe);
is<number>()(await client.timed());
for await (const n of client.range(3)) is<number>()(n);
is<number>()(await client.upload([1, 2], "name"));
// @ts-expect-error a wrong input item
await client.upload(["1"], "name");
is<number>()(await withOptions(await pin(client), { timeout: 1 }).add(1, 2));
is<number>()(await (await testApp(app)).client.add(1, 2));

const error: unknown = await client.find().catch((thrown) => thrown);
if (isRpcError(error, client.find, "NOT_FOUND")) is<{ id: number; at: string }>()(error.data);
if (isRpcError(error, client.find, "GONE")) is<undefined>()(error.data);
// @ts-expect-error the command declares no such code
isRpcError(error, client.find, "OTHER");

const untyped = await connect("redis://localhost");
await untyped.any.thing(1, "two");

// The user of a call has the type that `identify` gives, and inside that hook `ctx.user` has the connection's.
const customer = command<{ user: { customer: string } }>()
  .requireAuth()
  .run((_, ctx) => {
    ctx.log.child({ a: 1 }).trace("A full logger.");
    return withOptions(client, { parent: ctx }).add(1, 2).catch(passOn("NOT_FOUND"));
  });
defineApp({
  authenticate: ({ username }) => ({ service: username }),
  identify: async ({ token }, ctx) => token && { customer: token + ctx.user?.service },
  authorize: (user) => user?.customer === "ann",
  use: [(ctx, next) => next({ name: is<string | undefined>()(ctx.user?.customer) })],
  commands: { customer },
});
defineApp({ identify: ({ token }) => token && { customer: token }, commands: { customer } });
// @ts-expect-error the connection's user is not the call's
defineApp({ authenticate: () => ({ customer: "" }), identify: () => ({ id: 1 }), commands: { customer } });
defineApp({
  authenticate: () => ({ customer: "" }),
  use: [(ctx, next) => next({ n: ctx.user?.customer.length })],
  commands: { customer },
});
command()
  .offload()
  .run((_, ctx) => withOptions(client, { parent: ctx }).add(1, 2));

is<number>()(
  await withOptions(fakeClient<typeof app>({ add: (a, b) => a + b, range: (n) => [n] }), { timeout: 1 }).add(1, 2),
);
// @ts-expect-error a wrong result
fakeClient<typeof app>({ add: () => "3" });
// @ts-expect-error no such command
fakeClient<typeof app>({ subtract: () => 3 });
const login = async ({ password }: { password: string }) => password === "x" && { service: "front" };
const needsCustomer = middleware<{ user: { customer: string } }>()((_, next) => next());
defineApp({
  authenticate: login,
  identify: (m) => ({ customer: m.token }),
  use: [needsCustomer],
  commands: { customer },
});
defineApp({
  state: async () => ({ count: 0 }),
  restoreState: (previous, ctx) => ({ count: previous.count + ctx.state.count }),
  commands: { count: command<{ state: { count: number } }>().run((_, ctx) => ctx.draining.aborted) },
});
const feed = command()
  .arg("after", z.int().optional())
  .yields(z.object({ id: z.int() }));
feed.resumable("after", "id");
// @ts-expect-error there is no such argument
feed.resumable("before", "id");
// @ts-expect-error an item has no such field
feed.resumable("after", "key");
