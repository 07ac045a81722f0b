// Compiled, never run. A line under @ts-expect-error that compiles fails the test, as does any other that does not.

import {
  type Context,
  channel,
  command,
  defineApp,
  type HookContext,
  implement,
  middleware,
  type Plugin,
  plugin,
  transactional,
} from "respack";
import { connect, isRpcError, passOn, pin, withOptions } from "respack/client";
import { command as declare } from "respack/contract";
import { otel } from "respack/otel";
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

// Plugins: what their middleware and hooks give is typed in handlers, and their commands in the client.
const withOrg = middleware()((_, next) => next({ org: "a" }));
const withPlan = middleware<{ org: string }>()((ctx, next) => next({ plan: ctx.org.length }));
const accounts = plugin({
  name: "accounts",
  hooks: {
    startup: ({ log }) => ({ users: new Map<string, User>([[String(log), { name: "" }]]) }),
    identify: ({ token }, ctx) => ctx.resources.users.get(token),
  },
  use: [withOrg, (ctx, next) => next({ known: is<number>()(ctx.resources.users.size) })],
  commands: { account: { me: command<{ user: User }>().run((_, ctx) => ctx.user?.name ?? "") } },
});
const billing = plugin({
  name: "billing",
  use: [withPlan],
  hooks: { startup: () => {} },
  onError: (error) => is<Error>()(error),
});
const invoice = command<{ user: User; plan: number; resources: { users: Map<string, User>; db: string } }>().run(
  () => 1,
);
const plugged = defineApp({
  plugins: [accounts, billing],
  startup: ({ resources }) => ({ db: String(resources.users.size) }),
  shutdown: ({ resources }) => [is<string>()(resources.db), is<number>()(resources.users.size)],
  authorize: (user) => Boolean(is<User | undefined>()(user) ?? true),
  onError: (_, { user }) => is<User | undefined>()(user),
  use: [(ctx, next) => next({ twice: is<number>()(ctx.plan) })],
  commands: { invoice, account: { other: add } },
});
const pluggedClient = await connect<typeof plugged>("");
is<string>()(await pluggedClient.account.me());
is<number>()(await pluggedClient.account.other(1, 2));
// @ts-expect-error nothing gives the plan
defineApp({ plugins: [accounts], startup: () => ({ db: "" }), commands: { invoice } });
// @ts-expect-error nothing gives the database
defineApp({ plugins: [accounts, billing], commands: { invoice } });
// @ts-expect-error billing needs what accounts adds
defineApp({ plugins: [billing, accounts], commands: {} });
// @ts-expect-error a plugin's command needs what nothing gives
defineApp({ plugins: [plugin({ name: "a", commands: { invoice } })], commands: {} });
defineApp({ plugins: [accounts as Plugin, otel()], commands: {} });
defineApp({
  plugins: [...(Date.now() ? [otel()] : []), accounts, billing],
  startup: () => ({ db: "" }),
  commands: { invoice },
});
const inline = defineApp({ plugins: [accounts, plugin({ name: "inline", commands: { add } })], commands: {} });
is<number>()(await (await connect<typeof inline>("")).add(1, 2));
const needsUser = middleware<{ user: User }>()((_, next) => next());
const guard = plugin({
  name: "guard",
  hooks: {
    identify: ({ name }) => ({ name }),
    startup: (ctx: HookContext<{ db: string }>) => ({ size: ctx.resources.db.length }),
  },
  use: [needsUser, (ctx, next) => next({ name: is<string | undefined>()(ctx.user?.name) })],
});
defineApp({ plugins: [guard], use: [withOrg, withPlan, (_, next) => next()], commands: { whoami } });
// @ts-expect-error a setting of the app
plugin({ name: "a", hooks: { pubsub: true } });

// An app's middleware may need what the middleware before it adds.
defineApp({ use: [withOrg, withPlan], commands: { plan: command<{ plan: number }>().run(() => 1) } });
// @ts-expect-error the wrong way round
defineApp({ use: [withPlan, withOrg], commands: {} });
// @ts-expect-error no middleware
defineApp({ use: [() => 1], commands: {} });

// A hook may stand above the hook whose result it uses, and the commands are still checked.
const needsDb = command<{ resources: { db: string } }>().run(() => 1);
defineApp({
  identify: (_, ctx) => ctx.resources.db,
  startup: ({ log }) => ({ db: String(log) }),
  commands: { needsDb },
});
// @ts-expect-error the database is no text
defineApp({ identify: (_, ctx) => ctx.resources.db, startup: ({ log }) => ({ db: log }), commands: { needsDb } });

defineApp({
  // @ts-expect-error a typo in a user's field never compiles
  authorize: (user) => user?.nme === "",
  authenticate: ({ username }) => ({ name: username }),
  commands: {},
});

// A transaction hands the handler what it gives to `run`.
declare const database: { transaction<T>(work: (tx: { id: number }) => Promise<T>): Promise<T> };
const inTransaction = transactional((ctx: Context<{ resources: { db: typeof database } }>, run) =>
  ctx.resources.db.transaction((tx) => run({ tx })),
);
command<{ resources: { db: typeof database } }>()
  .use(inTransaction)
  .use(transactional(async (ctx, run) => void (await run({ unused: is<typeof database>()(ctx.resources.db) }))))
  .run((_, ctx) => is<number>()(ctx.tx.id));
// @ts-expect-error the command has no database
command().use(inTransaction);
defineApp({
  startup: () => ({ db: database }),
  use: [inTransaction],
  commands: { write: command<{ tx: { id: number } }>().run(() => 1) },
});

// Meta is typed for the whole app, and middleware can need arguments.
declare module "respack" {
  interface CommandMeta {
    role: "admin" | "member";
  }
}
const inProject = middleware<unknown, { projectId: string }>()((ctx, next, args) => {
  is<"admin" | "member" | undefined>()(ctx.meta.role);
  return next({ project: is<string>()(args.projectId) });
});
command().meta({ role: "admin" }).arg("projectId", z.string()).use(inProject);
// @ts-expect-error no such role
command().meta({ role: "boss" });
// @ts-expect-error no such argument
command().use(inProject);
// @ts-expect-error an argument of another type
command().arg("projectId", z.int()).use(inProject);

// A channel's schema types both ends.
const news = channel("news", z.object({ at: z.date(), likes: z.int().default(0) }));
command().run(async (_, ctx) => {
  await ctx.publish(news, { at: new Date() });
  // @ts-expect-error a wrong message
  await ctx.publish(news, { at: 1 });
  for await (const message of ctx.subscribe(news)) is<{ at: Date; likes: number }>()(message);
  for await (const bytes of await ctx.subscribe("raw")) is<Buffer>()(bytes);
  await ctx.subscribe(news, (message) => is<number>()(message.likes));
});
channel(
  "lengths",
  // @ts-expect-error the schema would refuse its own output
  z.string().transform((text) => text.length),
);

// Declared errors are checked where they are thrown, and narrowed where they are caught.
const declaring = command()
  .errors({ GONE: null })
  .errors({ SHORT: z.object({ left: z.int() }) });
declaring.run((_, ctx) => [ctx.error("GONE", "gone"), ctx.error("SHORT", "short", { left: 1 })]);
declaring.offload().run((_, ctx) => ctx.error("GONE", "gone"));
// @ts-expect-error an undeclared code
declaring.run((_, ctx) => ctx.error("LOST", "lost"));
// @ts-expect-error the data is missing
declaring.run((_, ctx) => ctx.error("SHORT", "short"));
// @ts-expect-error wrong data
declaring.run((_, ctx) => ctx.error("SHORT", "short", { left: "1" }));
declare const caught: unknown;
if (isRpcError(caught, "VALIDATION_ERROR")) is<string>()(caught.issues[0].message);
if (isRpcError(caught, "GONE")) is<"GONE">()(caught.code);
if (isRpcError(caught, pluggedClient.invoice, "OVERLOADED")) is<"OVERLOADED">()(caught.code);

// A contract types its handlers, and the client exactly.
const contract = {
  tags: declare().arg("id", z.int()).returns(z.set(z.bigint())).errors({ GONE: null }),
  group: { count: declare().requireAuth().yields(z.map(z.string(), z.int())), ping: declare().returns(z.void()) },
};
const group = { count: () => [new Map([["a", 1]])], ping() {} };
const implemented = implement(contract, {
  tags: ({ id }, ctx) => (is<number>()(id) === undefined ? Promise.reject(ctx.error("GONE", "")) : new Set([1n])),
  group: {
    count: (_, ctx: Context<{ user: User; resources: { db: string } }, true>) => [
      new Map([[ctx.user.name, ctx.resources.db.length]]),
    ],
    ping: contract.group.ping
      .needs<{ state: number }>()
      .use(withOrg)
      .run((_, ctx) => is<[string, number]>()([ctx.org, ctx.state] as [typeof ctx.org, typeof ctx.state])),
  },
});
const providers = { identify: (): User => ({ name: "" }), startup: () => ({ db: "" }), state: () => 1 };
const fromContract = defineApp({ ...providers, commands: implemented });
is<(number | bigint)[]>()(await (await connect<typeof fromContract>("")).tags(1));
// `connect` has one signature, so it can be instantiated and wrapped, and options of type any leave it untyped.
const instantiated = connect<typeof fromContract>;
await (await instantiated("")).tags(1);
const wrapped: typeof connect = (url, options) => connect(url, { timeout: 1, ...options });
await (await wrapped("", JSON.parse("{}"))).anything(1);
// @ts-expect-error a handler needs resources that the app lacks
defineApp({ identify: providers.identify, state: providers.state, commands: implemented });
defineApp({ ...providers, commands: implement(contract, { tags: () => new Set([1n]), group }) });
// @ts-expect-error a handler is missing
implement(contract, { group });
// @ts-expect-error a handler too many
implement(contract, { tags: () => new Set([1n]), group, more: () => 1 });
// @ts-expect-error a handler too many in a group
implement(contract, { tags: () => new Set([1n]), group: { ...group, more: () => 1 } });
// @ts-expect-error a wrong result
implement(contract, { tags: () => [1n], group });
// @ts-expect-error a wrong argument
implement(contract, { tags: (_: { id: string }) => new Set([1n]), group });
// @ts-expect-error another command
implement(contract, { tags: add, group });
const knowing = await connect("", { contract, timeout: 5 });
is<Set<bigint>>()(await withOptions(knowing, {}).tags(1));
for await (const counts of knowing.group.count()) is<Map<string, number>>()(counts);
if (isRpcError(caught, knowing.tags, "GONE")) is<"GONE">()(caught.code);
// @ts-expect-error a wrong argument
knowing.tags("1");
is<typeof knowing>()(fakeClient<typeof contract>({ tags: (id) => new Set([BigInt(id)]), group: { ping() {} } }));
// @ts-expect-error a fake's wrong result
fakeClient<typeof contract>({ tags: () => [1] });
