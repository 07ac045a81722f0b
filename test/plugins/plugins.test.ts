import assert from "node:assert/strict";
import { test } from "node:test";
import { command, defineApp, plugin, RpcError, rawCommand } from "respack";
import { withOptions } from "respack/client";
import { testApp } from "respack/testing";
import { capture } from "../support/logs.js";
import { Peer, words } from "../support/peer.js";
import { local, until } from "../support/servers.js";

const one = command().run(() => 1);
const faultOf = (definition) =>
  local(defineApp({ commands: {}, ...definition })).then(assert.fail, ({ message }) => message);

function noting(events, name, overrides = {}) {
  const note = (hook) => () => void events.push(`${name} ${hook}`);
  const hooks = Object.fromEntries(
    ["prepare", "startup", "connect", "disconnect", "shutdown"].map((hook) => [hook, note(hook)]),
  );
  return { use: [(_, next) => next(note("use")())], hooks: { ...hooks, ...overrides } };
}

test("plugins start and wrap in their order before the app, and stop in reverse", async () => {
  const events = [];
  const { use, hooks } = noting(events, "app");
  const plugins = ["a", "b"].map((name) => plugin({ name, ...noting(events, name) }));
  const t = await testApp(defineApp({ plugins, use, ...hooks, commands: { one } }));
  await t.client.one();
  await t.close();
  const each = (hook, names) => names.map((name) => `${name} ${hook}`);
  assert.deepEqual(events, [
    ...["prepare", "startup", "connect", "use"].flatMap((hook) => each(hook, ["a", "b", "app"])),
    ...["disconnect", "shutdown"].flatMap((hook) => each(hook, ["app", "b", "a"])),
  ]);
});

test("commands join the app's groups, resources are merged, and a plugin may know the users", async () => {
  const accounts = plugin({
    name: "accounts",
    hooks: { startup: () => ({ users: { t: "ann" } }), identify: ({ token }, { resources }) => resources.users[token] },
    commands: {
      account: {
        me: command()
          .requireAuth()
          .run((_, { user, resources }) => [user, resources.count]),
      },
    },
  });
  const startup = ({ resources }) => ({ count: Object.keys(resources.users).length });
  await using t = await testApp(defineApp({ plugins: [accounts], startup, commands: { account: { one } } }));
  assert.deepEqual(await withOptions(t.client, { metadata: { token: "t" } }).account.me(), ["ann", 1]);
  assert.equal(await t.client.account.one(), 1);
  await assert.rejects(t.client.account.me(), { code: "PERMISSION_DENIED" });
});

test("a call is allowed only if every authorize hook allows it", async () => {
  const plugins = [plugin({ name: "a", hooks: { authorize: async (_, name) => name !== "x" } })];
  await using t = await testApp(
    defineApp({ plugins, authorize: (_, name) => name !== "y", commands: { x: one, y: one, z: one } }),
  );
  const answers = await Promise.all(["x", "y", "z"].map((name) => t.client[name]().catch(({ code }) => code)));
  assert.deepEqual(answers, ["PERMISSION_DENIED", "PERMISSION_DENIED", 1]);
});

test("a clash names both plugins, and a mistake names its plugin", async () => {
  const both = (parts) => ({ plugins: ["a", "b"].map((name) => plugin({ name, ...parts })) });
  for (const [definition, message] of [
    [both({ commands: { g: { one } } }), /the plugin a and the plugin b both have the command g.one/],
    [both({ hooks: { authenticate() {} } }), /the plugin a and the plugin b both have the hook `authenticate`/],
    [both({ hooks: { startup: () => ({ db: 1 }) } }), /Both the plugin a and the plugin b have the resource db/],
    [both({ hooks: { startup: () => new Map() } }), /of the plugin a must return a plain object.*the plugin b/],
    [
      { plugins: [plugin({ name: "a", commands: { ONE: one } })], commands: { one } },
      /plugin a and the app both have the command one/,
    ],
    [both({ name: "a" }), /the plugin a is in `plugins` twice/],
    [both({ startup() {} }), /the plugin a: `startup` belongs in `hooks`/],
    [both({ hooks: { pubsub: true } }), /the plugin b: `hooks` cannot have `pubsub`/],
    [both({ commands: { half: command() } }), /the plugin a: half: has no handler/],
    [both({ use: [1] }), /the plugin a: `use` must be an array/],
    [{ plugins: [false] }, /entry 1 of `plugins` is no plugin/],
    [{ plugins: [plugin({})] }, /needs a `name`/],
    [{ plugins: {} }, /`plugins` must be an array/],
    [
      {
        commands: {
          bad: command()
            .meta("admin")
            .meta({})
            .run(() => 1),
        },
      },
      /bad: .meta\(\) needs an object/,
    ],
    [{ pubsub: "Internal" }, /`pubsub` must be true, false or "internal"/],
  ])
    assert.match(await faultOf(definition), message);
});

test("what has started is stopped again when a later hook fails, and one shutdown's failure spares the rest", async () => {
  const events = [];
  const fail = () => assert.fail("no");
  const pluginsWith = (overrides) => [
    plugin({ name: "a", ...noting(events, "a") }),
    plugin({ name: "b", ...noting(events, "b", overrides) }),
  ];
  assert.match(
    await faultOf({ plugins: pluginsWith({ startup: fail }) }),
    /The startup hook of the plugin b failed: no/,
  );
  assert.deepEqual(events.splice(0).slice(2), ["a startup", "a shutdown"]);
  const server = await local(defineApp({ plugins: pluginsWith({ connect: fail, shutdown: fail }), commands: {} }));
  using peer = await Peer.open(server);
  assert.match(await peer.all(), /^-UNEXPECTED_ERROR/);
  await assert.rejects(server.close(), /not cleanly/);
  assert.deepEqual(events.slice(4), ["a connect", "a disconnect", "a shutdown"]);
});

test("a plugin's leader that fails does not restart another's, and its connect hook is warned of", async () => {
  const { logger, lines } = capture("warn");
  const runs = [0, 0];
  const leaders = [() => void runs[0]++, () => runs[1]++ === 0 && assert.fail("once")];
  const plugins = leaders.map((leader, i) =>
    plugin({ name: `p${i}`, hooks: { leader, connect: i ? undefined : () => {} } }),
  );
  await using _server = await local(defineApp({ plugins, commands: {} }), { logger });
  await until(() => runs[1] === 2);
  assert.equal(runs[0], 1);
  assert.equal(lines.filter(({ msg }) => /cannot move in a reload, because the plugin p0 has/.test(msg)).length, 1);
});

test("one middleware enforces the roles that commands state in their meta", async () => {
  const guard = (ctx, next) => {
    if (ctx.meta.role !== undefined && ctx.meta.role !== ctx.metadata.role) throw new RpcError("FORBIDDEN", "no");
    return next();
  };
  const admin = command().meta({ role: "admin", area: "a" });
  const commands = {
    plain: command().run((_, ctx) => [ctx.meta, Object.isFrozen(ctx.meta)]),
    guarded: admin.meta({ area: "b" }).run((_, ctx) => ctx.meta),
    threaded: admin.offload().run((_, ctx) => ctx.meta),
    raw: rawCommand()
      .meta({ role: "admin" })
      .run(() => 1),
  };
  await using t = await testApp(defineApp({ use: [guard], commands }));
  const boss = withOptions(t.client, { metadata: { role: "admin" } });
  assert.deepEqual(await Promise.all([t.client.plain(), boss.guarded(), boss.threaded()]), [
    [{}, true],
    { role: "admin", area: "b" },
    { role: "admin", area: "a" },
  ]);
  await assert.rejects(t.client.guarded(), { code: "FORBIDDEN" });
  using peer = await Peer.open(t.server);
  assert.match(await peer.text(words("raw")), /^FORBIDDEN/);
});
