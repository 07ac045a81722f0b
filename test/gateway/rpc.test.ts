import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { test } from "node:test";
import { Validator } from "@seriousme/openapi-schema-validator";
import fc from "fast-check";
import { command, defineApp, RpcError } from "respack";
import { connect } from "respack/client";
import { z } from "zod";
import { argumentsIn } from "#dist/gateway/routes/json-body";
import { clusterOf, EVERYONE, gateway, localGateway, sharedGateway } from "../support/gateways.js";
import { runs } from "../support/properties.js";
import { movable } from "../support/reloads.js";
import { DEMO, gate, LIGHT, local, served, soon, until } from "../support/servers.js";

const tree = z.object({
  name: z.string(),
  get kids() {
    return z.array(tree);
  },
});

const commands = {
  größe: command()
    .arg("tree", tree)
    .returns(tree)
    .run((args) => args.tree),
  given: command()
    .arg("a", z.int())
    .arg("b", z.string().nullable().default("left out"))
    .rest("more", z.date())
    .run((args) => args),
  buy: command()
    .errors({ SOLD_OUT: z.object({ left: z.int() }) })
    .run(() => {
      throw new RpcError("SOLD_OUT", "none\nleft", { left: 0 });
    }),
  late: command()
    .timeout(20)
    .run((_, { signal }) => once(signal, "abort")),
  sum: command()
    .receives(z.int())
    .run(() => 0),
  lines: command()
    .arg("fails", z.boolean())
    .yields(z.string())
    .run(function* ({ fails }) {
      yield "a\n\ndata: b";
      if (fails) throw new RpcError("BROKE", "it broke");
    }),
};

const demoDoor = await sharedGateway(DEMO);
const commandsDoor = await sharedGateway(commands);

test("a call takes an array or an object, and answers JSON with nothing rounded", async () => {
  assert.deepEqual(await demoDoor.call("add", [1, 2]), [200, 3]);
  assert.deepEqual(await demoDoor.call("ADD", '\ufeff { "b" : 2,\r\n"\\u0061": 1 } '), [200, 3]);
  assert.deepEqual(await demoDoor.call("primes", { limit: 30 }), [200, 10]);
  assert.deepEqual(await demoDoor.call("echo.bytes", ["AAH/"]), [200, "AAH/"]);
  assert.deepEqual(await demoDoor.call("echo.text", ["é".repeat(1 << 20)]), [200, "é".repeat(1 << 20)]);
  const exact = '[18446744073709551615,-0,1e+21,{"__proto__":"a,b:\\"]"}]';
  assert.equal(await demoDoor.said("/rpc/echo.any", { body: `[${exact}]` }), `200 ${exact}`);
  assert.deepEqual(
    await Promise.all(Array.from({ length: 40 }, () => demoDoor.call("count", ""))),
    Array(40).fill([200, 1]),
  );
});

test("a body is split into exactly its arguments", () => {
  const split = fc.property(fc.array(fc.jsonValue(), { maxLength: 5 }), fc.nat(2), (values, indent) => {
    fc.pre(!/(?<![.\d])\d{19}/.test(JSON.stringify(values)));
    const described = { arguments: values.map((_, i) => ({ name: `:,"${i}` })) };
    const named = Object.fromEntries(values.map((value, i) => [`:,"${i}`, value]).reverse());
    for (const body of [values, named]) {
      const found = argumentsIn(Buffer.from(JSON.stringify(body, null, indent)), described);
      assert.equal(JSON.stringify(found.map((text) => JSON.parse(text))), JSON.stringify(values));
    }
  });
  fc.assert(split, runs(500));
});

test("a failure has a fitting status, its code and its cause", async () => {
  const cases = [
    ["add", [1], 400, "NUM_ARG_MISMATCH", /takes 2 arguments/],
    ["add", ["1", 2], 400, "VALIDATION_ERROR", /^a: /],
    ["add", { b: 1 }, 400, "VALIDATION_ERROR", /^a: /],
    ["add", { a: 1, c: 2 }, 400, "VALIDATION_ERROR", /^c: there is no such argument. The command takes a, b/],
    ["echo.text", [5], 400, "VALIDATION_ERROR", /expected string/],
    ["echo.text", { text: { a: 1 } }, 400, "VALIDATION_ERROR", /expected string/],
    ["primes", ["5"], 400, "VALIDATION_ERROR", /^limit: /],
    ["range", ["x"], 400, "VALIDATION_ERROR", /^n: /],
    ["add", "[1,", 400, "BAD_REQUEST", /cannot be read as JSON/],
    ["add", "3", 400, "BAD_REQUEST", /array of arguments/],
    ["echo.text", Buffer.from('["\xff"]', "latin1"), 400, "BAD_REQUEST", /not UTF-8/],
    ["echo.any", "[".repeat(200) + "]".repeat(200), 413, "TOO_LARGE", /depth is past the limit/],
    ["whoami", [], 403, "PERMISSION_DENIED", /does not allow this caller/],
    ["nothing", { a: 1 }, 404, "INVALID_COMMAND", /no typed command nothing/],
    ["", [], 404, "INVALID_COMMAND", /no typed command/],
    ["fail", ["boom"], 500, "UNEXPECTED_ERROR", /in the server's log/],
  ];
  for (const [name, args, ...expected] of cases) {
    const [status, { code, message }] = await demoDoor.call(name, args);
    assert.deepEqual([name, status, code], [name, expected[0], expected[1]]);
    assert.match(message, expected[2]);
  }
  const { status, headers } = await demoDoor.ask("/rpc/add");
  assert.deepEqual([status, headers.allow], [405, "POST"]);
});

test("optional and rest arguments, an app's errors and deadlines come through", async () => {
  const day = "2026-01-02T00:00:00.000Z";
  assert.deepEqual(await commandsDoor.call("given", { more: [day], a: 1 }), [
    200,
    { a: 1, b: "left out", more: [day] },
  ]);
  assert.deepEqual(await commandsDoor.call("given", { a: 1, b: null }), [200, { a: 1, b: null, more: [] }]);
  assert.equal((await commandsDoor.call("given", { a: 1, more: day }))[0], 400);
  assert.deepEqual(await commandsDoor.call("gr%C3%B6%C3%9Fe", [{ name: "a", kids: [] }]), [
    200,
    { name: "a", kids: [] },
  ]);
  assert.deepEqual(await commandsDoor.call("buy"), [
    422,
    { code: "SOLD_OUT", message: "none\nleft", data: { left: 0 } },
  ]);
  assert.deepEqual([(await commandsDoor.call("late"))[0], (await commandsDoor.call("sum"))[0]], [504, 501]);
});

test("a stream comes as server-sent events, which end with an end or an error", async () => {
  const { headers, text } = await commandsDoor.ask("/rpc/lines", { body: "[false]" });
  const item = 'data: "a\\n\\ndata: b"\n\n';
  assert.deepEqual([headers["content-type"], text], ["text/event-stream", `${item}event: end\ndata: null\n\n`]);
  assert.equal(
    await commandsDoor.said("/rpc/lines", { body: "[true]" }),
    `200 ${item}event: error\ndata: {"code":"BROKE","message":"it broke"}\n\n`,
  );
});

test("a caller who leaves stops its call or stream, and one who does not read holds the stream up", async () => {
  const [started, cancelled, closed] = [gate(), gate(), gate()];
  let made = 0;
  await using server = await local({
    wait: command().run((_, { signal }) => started.open() || once(signal, "abort").then(cancelled.open)),
    flood: command()
      .yields(z.string())
      .run(function* () {
        try {
          for (; ; made++) yield "x".repeat(100_000);
        } finally {
          closed.open();
        }
      }),
  });
  await using door = await localGateway(server);
  const post = (name) =>
    request(`${door.url}/rpc/${name}`, { method: "POST" })
      .on("error", () => {})
      .end();
  const [waiting, flooded] = [post("wait"), post("flood")];
  await Promise.all([started, once(flooded, "response")]);
  for (let before = -1; before !== made; await door.said("/", { body: "ping\n".repeat(200) })) {
    before = made;
    assert.ok(made < 1000);
  }
  waiting.destroy();
  flooded.destroy();
  await soon(Promise.all([cancelled, closed]));
});

const tracking = {
  connect: { connect: ({ state }) => (state.n = 10) },
  authenticate: { authenticate: (_, { state }) => (state.n = 10) },
};
for (const [hook, hooks] of Object.entries(tracking)) {
  test(`where ${hook} prepares the state, each call gets a connection of its own`, async () => {
    const count = command().run((_, { state }) => ++state.n);
    await using server = await local(
      defineApp({ authenticate: () => true, ...hooks, state: () => ({ n: 0 }), commands: { count } }),
    );
    await using door = await gateway(server, [], { env: { RESPACK_PASSWORD: "any" } });
    for (let i = 0; i < 3; i++) assert.deepEqual(await door.call("count"), [200, 11]);
  });
}

test("calls reach every worker, and none fails while the workers are replaced", async () => {
  await using server = await served(LIGHT, ["--workers", "2"]);
  await using door = await localGateway(server);
  const pids = new Set();
  let going = true;
  const callers = Array.from({ length: 6 }, async (_, id) => {
    while (going) {
      const [slow, [status, pid]] = await Promise.all([door.call("once", [id, 5]), door.call("pid")]);
      assert.deepEqual([slow, status], [[200, id], 200]);
      pids.add(pid);
    }
  });
  const reloaded = until(() => pids.size === 2)
    .then(() => server.child.kill("SIGHUP"))
    .then(() => until(() => pids.size === 4))
    .finally(() => (going = false));
  await Promise.all([...callers, reloaded]);
});

test("the OpenAPI document is valid, and has what the token may call", async () => {
  await using server = await local(commands);
  await using demo = await local(DEMO);
  const acl = [{ tokens: ["t"], access: "allow", except: ["late"] }];
  await using door = await localGateway({
    cluster: clusterOf(server),
    acl,
    namespaces: { demo: { cluster: clusterOf(demo), acl } },
  });
  const [own, other] = await Promise.all(
    ["", "/demo"].map(async (base) => JSON.parse((await door.ask(`${base}/openapi.json?token=t`)).text)),
  );
  for (const document of [own, other])
    assert.deepEqual(await new Validator().validate(structuredClone(document)), { valid: true });
  assert.deepEqual(Object.keys(own.paths), ["/rpc/gr%C3%B6%C3%9Fe", "/rpc/given", "/rpc/buy", "/rpc/lines"]);
  const bodyOf = (document, name) => document.paths[`/rpc/${name}`].post.requestBody.content["application/json"].schema;
  assert.deepEqual([bodyOf(other, "add").required, bodyOf(own, "given").required], [["a", "b"], ["a"]]);
  const { $ref } = bodyOf(own, "gr%C3%B6%C3%9Fe").properties.tree;
  assert.equal(own.components.schemas[$ref.split("/")[3]].properties.kids.items.$ref, $ref);
  assert.match(JSON.stringify(own.paths["/rpc/buy"].post.responses[422]), /SOLD_OUT.*left/);
});

test("typed calls are spread over the upstreams, and a call that a full server refuses goes to another", async () => {
  const release = gate();
  const serverNamed = (name) =>
    local({ who: command().run(() => name), hold: command().run(() => release) }, { maxCalls: 1 });
  await using first = await serverNamed("first");
  await using second = await serverNamed("second");
  await using door = await localGateway({ cluster: clusterOf(first, second), acl: EVERYONE });
  const answers = async () => {
    const all = new Set();
    for (let i = 0; i < 6; i++) all.add(String(await door.call("who")));
    return [...all].sort();
  };
  assert.deepEqual(await answers(), ["200,first", "200,second"]);
  await using neighbour = await connect(first.url);
  const held = neighbour.hold();
  await assert.rejects(neighbour.who(), { code: "OVERLOADED" });
  assert.deepEqual(await answers().finally(() => release.open()), ["200,second"]);
  await held;
});

test("the gateway learns the new code's commands when its connection has moved in a reload", async () => {
  await using server = await movable();
  await using door = await localGateway(server);
  const describesExtra = async () => (await door.ask("/openapi.json")).text.includes("/rpc/extra");
  assert.equal(await describesExtra(), false);
  await server.reload({ extra: true });
  await until(describesExtra, 5000);
});
