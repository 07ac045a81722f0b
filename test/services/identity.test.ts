// The user of each call, and the ways in which a token reaches the app.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { command, defineApp, RpcError } from "respack";
import { publish, subscribe, withOptions } from "respack/client";
import { encode } from "respack/protocol";
import { testApp } from "respack/testing";
import { z } from "zod";
import { clusterOf, EVERYONE, gateway } from "../support/gateways.js";
import { capture } from "../support/logs.js";
import { Peer, request, words } from "../support/peer.js";
import { gate, respack, soon } from "../support/servers.js";

const { lines, logger } = capture("warn");
let slow = gate();
let validated = 0;
const guarded = command().requireAuth();
const commands = {
  whoami: guarded.run((_, ctx) => ctx.user.name),
  anyone: command().run((_, ctx) => ctx.user?.name),
  admin: guarded.run(() => true),
  metadata: command().run((_, ctx) => ctx.metadata),
  side: guarded.concurrent().run((_, ctx) => ctx.user.name),
  size: guarded
    .arg(
      "data",
      z.custom(() => ++validated),
    )
    .run(({ data }, ctx) => [ctx.user.name, data.length]),
  names: guarded.yields(z.string()).run((_, ctx) => [ctx.user.name]),
  sleep: command().run((_, { signal }) => delay(60_000, 0, { signal })),
};

async function identify(metadata, ctx) {
  const token = (metadata.token ?? metadata.authorization ?? metadata.cookie)?.replace(/^(Bearer |session=)/, "");
  if (token === "slow") await slow;
  else await delay(Math.random() * 3);
  if (token === "expired") throw new RpcError("TOKEN_EXPIRED", "Log in again.");
  if (token?.startsWith("broken")) throw new Error(`cannot parse ${token}`);
  return token === "connection" ? ctx.user : token && token !== "bad" && { name: token };
}

const t = await testApp(
  defineApp({
    pubsub: true,
    authenticate: ({ password }) => password === "front" && { name: "the front" },
    identify,
    authorize: (user, name) => name !== "admin" || user.name === "root",
    authorizeChannel: (user, _action, channel) => user?.name === channel,
    commands,
  }),
  { password: "front", server: { logger, exposeErrors: false } },
);
after(() => t.close());
const as = (token) => withOptions(t.client, { metadata: { token } });
const wrapped = (options, ...rest) => words("RPC.WITH", encode(options), ...rest);

test("each call has its own user, and a bad or missing token never runs as the connection", async () => {
  // The server has asked the schema at its start whether the argument may be left out.
  validated = 0;
  const names = Array.from({ length: 200 }, (_, i) => `user${i}`);
  assert.deepEqual(await Promise.all(names.map((name) => as(name).whoami())), names);
  assert.deepEqual(
    [await as("bad").anyone(), await t.client.anyone(), await as("connection").whoami()],
    [null, null, "the front"],
  );
  for (const call of [
    () => as("bad").whoami(),
    () => t.client.whoami(),
    () => as("ann").admin(),
    () => as("bad").size("x"),
  ])
    await assert.rejects(call, { code: "PERMISSION_DENIED", mayHaveRun: false });
  assert.deepEqual([await as("root").admin(), (await as("ann").names().next()).value, validated], [true, "ann", 0]);
});

test("what identify throws is the answer or is logged, without the token", async () => {
  await assert.rejects(as("expired").whoami(), { code: "TOKEN_EXPIRED" });
  await assert.rejects(as("Bearer broken-and-secret").whoami(), { code: "UNEXPECTED_ERROR" });
  assert.deepEqual(
    lines.map(({ hook, error }) => [hook, error.message]),
    [["identify", "cannot parse [metadata]"]],
  );
  assert.doesNotMatch(JSON.stringify(lines.splice(0)), /secret/);
});

test("a slow identify holds no other call up, even with a large request or in a pipeline", async () => {
  slow = gate();
  const waiting = [as("slow").whoami(), as("slow").size(Buffer.alloc(1 << 20))];
  assert.equal(await soon(as("ann").whoami()), "ann");
  using peer = await Peer.open(t.server);
  const pipeline = peer.replies(2, ...["slow", "bo"].map((token) => wrapped({ metadata: { token } }, "side")));
  slow.open();
  assert.deepEqual(await Promise.all([...waiting, pipeline]), ["slow", ["slow", 1 << 20], ["slow", "bo"]]);
});

test("a caller's timeout covers identify, which can pass it on to another service", async () => {
  slow = gate();
  using peer = await Peer.open(t.server);
  assert.match(
    await soon(peer.ask(wrapped({ timeout: 20, metadata: { token: "slow" } }, "whoami"))),
    /^-DEADLINE_EXCEEDED .* 20 ms/,
  );
  slow.open();
  const left = command().run((_, ctx) => ({ name: ctx.deadline - Date.now() }));
  await using accounts = await testApp(defineApp({ commands: { left } }), { failFast: true });
  await using own = await testApp(
    defineApp({ identify: (_, ctx) => withOptions(accounts.client, { parent: ctx }).left(), commands }),
  );
  assert.ok((await withOptions(own.client, { timeout: 5000 }).whoami()) <= 5002);
  await accounts.server.close();
  await assert.rejects(own.client.whoami(), { code: "DEPENDENCY_FAILED" });
});

test("the identify hooks of a pipeline of concurrent calls overlap", async () => {
  const both = gate();
  let begun = 0;
  const app = defineApp({
    async identify({ token }) {
      if (++begun === 2) both.open();
      await both;
      return { name: token };
    },
    commands,
  });
  await using own = await testApp(app);
  using peer = await Peer.open(own.server);
  const calls = ["ann", "bo"].map((token) => wrapped({ metadata: { token } }, "side"));
  assert.deepEqual(await soon(peer.replies(2, ...calls)), ["ann", "bo"]);
});

test("an app with only identify is described to anyone, and one that demands logins only to a user", async () => {
  await using open = await testApp(defineApp({ identify, auth: "required", commands }));
  await using closed = await testApp(defineApp({ identify, authenticate: () => false, auth: "required", commands }));
  const described = async ({ server }, ...flags) =>
    (await respack(["describe", "--url", server.url, ...flags])).stdout.includes("whoami()");
  assert.deepEqual(
    await Promise.all([described(open), described(closed), described(closed, "--metadata", "token=ann")]),
    [true, false, true],
  );
  assert.equal(
    (
      await withOptions(closed.client, { metadata: { token: "ann" } })
        .names()
        .next()
    ).value,
    "ann",
  );
});

test("RPC.WITH gives a plain RESP2 call its options, around JSON and RPC.ITER and inside MULTI", async () => {
  using peer = await Peer.open(t.server);
  const ann = { metadata: { token: "ann" } };
  assert.deepEqual(
    await peer.replies(
      4,
      wrapped({ timeout: 200 }, "sleep"),
      wrapped(ann, "whoami"),
      request("anyone"),
      words("RPC.WITH", "", "anyone"),
    ),
    ["-DEADLINE_EXCEEDED the call did not finish within 200 ms", "ann", null, null],
  );
  assert.equal(await peer.text(`RPC.WITH '{"metadata":{"token":"bo"}}' JSON whoami\r\n`), '"bo"');
  const cursor = await peer.ask(wrapped(ann, "RPC.ITER", "names"));
  assert.deepEqual(await peer.ask(words("RPC.NEXT", cursor)), ["ann"]);
  assert.deepEqual(
    (await peer.replies(4, words("MULTI"), wrapped(ann, "whoami"), request("anyone"), words("EXEC")))[3],
    ["ann", null],
  );
  const wrong = [
    [words("RPC.WITH", ""), /^-NUM_ARG_MISMATCH/],
    [words("RPC.WITH", '{"metadata":{"token":"secret', "whoami"), /^-ERR a call's options are not valid JSON$/],
    [wrapped({ metadata: { token: 1 } }, "whoami"), /^-ERR a call's options need metadata/],
    [wrapped(ann, "RPC.WITH", "", "whoami"), /cannot be wrapped/],
    [words("JSON", "RPC.WITH", "", "whoami"), /cannot be wrapped/],
  ];
  for (const [input, expected] of wrong) assert.match(await peer.ask(input), expected);
});

test("a subscription and a published message have the user of their metadata", async () => {
  await using messages = await subscribe(as("ann"), "ann");
  assert.equal(await publish(as("ann"), "ann", "hello"), 1);
  assert.equal(String((await messages[Symbol.asyncIterator]().next()).value.data), "hello");
  await assert.rejects(subscribe(as("bo"), "ann"), { code: "PERMISSION_DENIED" });
});

test("respack call and repl send --metadata and --timeout", async () => {
  const cli = (args, input = "") => respack([...args, "--url", t.server.url], { input });
  const [named, stream, late, wrong] = await Promise.all([
    cli(["call", "metadata", "--metadata", "token=a=b", "--metadata", "id=7"]),
    cli(["repl", "--metadata", "token=bo"], "names\nwhoami\n"),
    cli(["call", "sleep", "--timeout", "200ms"]),
    cli(["call", "whoami", "--metadata", "secret"]),
  ]);
  assert.deepEqual([named.stdout, stream.stdout], ['{"token":"a=b","id":"7"}\n', '"bo"\n"bo"\n']);
  assert.match(late.stderr, /^DEADLINE_EXCEEDED: .* 200 ms/);
  assert.equal(wrong.stderr, "--metadata takes KEY=VALUE, such as request-id=7.\n");
});

test("the gateway passes the listed headers on, keeps its own tokens, and its acl sees through RPC.WITH", async () => {
  const acl = [
    { ...EVERYONE[0], except: ["admin"] },
    { tokens: ["gateway-token"], access: "allow" },
  ];
  const config = {
    cluster: clusterOf(t.server),
    acl,
    origins: ["*", "https://ours.example"],
    forwardHeaders: ["Authorization"],
  };
  await using door = await gateway(config, ["--forward-header", "cookie"]);
  const bearer = { authorization: "Bearer ann" };
  assert.deepEqual(await door.call("metadata", [], { ...bearer, "x-other": "no" }), [200, bearer]);
  assert.deepEqual(await door.call("metadata", [], { authorization: "Bearer gateway-token" }), [200, {}]);
  assert.equal((await door.call("whoami"))[0], 403);
  assert.equal(await door.said("/?cmd=whoami", { headers: bearer }), '200 $5\r\n"ann"\r\n');
  for (const options of ["", encode({ timeout: 5000, metadata: { authorization: "Bearer root" } })])
    assert.equal(
      await door.said("/", { body: words("RPC.WITH", options, "JSON", "whoami"), headers: bearer }),
      '200 $5\r\n"ann"\r\n',
    );
  assert.match(await door.said("/rpc/names", { body: "", headers: bearer }), /^200 data: "ann"/);
  using socket = await door.socket("/", { headers: { cookie: "session=bo" } });
  assert.match(await socket.ask("subscribe bo"), /subscribe/);
  const fromSite = (origin) => door.ask("/rpc/anyone", { body: "", headers: { origin, cookie: "session=bo" } });
  const [ours, theirs] = [await fromSite("https://ours.example"), await fromSite("https://theirs.example")];
  assert.deepEqual(
    [ours, theirs].map(({ text, headers }) => [text, headers["access-control-allow-credentials"]]),
    [
      ['"bo"', "true"],
      ["null", undefined],
    ],
  );
  for (const inside of [["admin"], ["JSON", "admin"], ["RPC.ITER", "ADMIN"]])
    assert.equal(
      await door.said("/", { body: wrapped({ metadata: { token: "root" } }, ...inside) }),
      "403 -ERR unauthorized\r\n",
    );
});
