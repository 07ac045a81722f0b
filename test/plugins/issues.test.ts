import assert from "node:assert/strict";
import { test } from "node:test";
import { command, defineApp } from "respack";
import { isRpcError } from "respack/client";
import { testApp } from "respack/testing";
import * as v from "valibot";
import { z } from "zod";
import { localGateway } from "../support/gateways.js";
import { Peer, request, words } from "../support/peer.js";

const person = z.object({ name: z.string("a name"), tags: z.array(z.int("a number")) });
const form = command()
  .arg("person", person)
  .arg(
    "code",
    z.string().refine(async (code) => code === "ok", "a code"),
  )
  .rest("more", v.number("another"));
const app = defineApp({
  commands: {
    save: form.run(() => 1),
    thread: form.offload().run(() => 1),
    stream: form.yields(z.int()).run(() => [1]),
    upload: command()
      .receives(person)
      .run(async (_, { input }) => {
        for await (const _ of input);
      }),
    fragile: command()
      .arg("a", z.int("first"))
      .arg("b", z.int().refine(assert.fail))
      .run(() => 1),
    keyed: command()
      .arg("a", z.record(z.string(), z.int()))
      .run(() => 1),
  },
});
const WRONG = [{ tags: [1, "two"] }, "no", 1, "x"];
const ISSUES = [
  { path: ["person", "name"], message: "a name" },
  { path: ["person", "tags", 1], message: "a number" },
  { path: ["code"], message: "a code" },
  { path: ["more", 1], message: "another" },
];
const errorOf = (call) => call.then(assert.fail, (error) => error);

test("a validation error lists every wrong field, and otherwise is what it was", async () => {
  await using t = await testApp(app);
  const { client } = t;
  for (const call of [client.save(...WRONG), client.thread(...WRONG), client.stream(...WRONG).next()].map(errorOf)) {
    const { issues, message, data } = await call;
    assert.deepEqual(
      [issues, message.split(";")[0], data],
      [ISSUES, "person.name: a name", { path: ["person", "name"], kind: "invalid_type" }],
    );
  }
  assert.equal((await errorOf(client.upload([WRONG[0]]))).issues.length, 2);
  const error = await errorOf(client.fragile("a", 1));
  assert.deepEqual(error.issues, [{ path: ["a"], message: "first" }]);
  const guesses = [
    ["VALIDATION_ERROR"],
    [client.fragile, "VALIDATION_ERROR"],
    [client.save, "VALIDATION_ERROR"],
    ["ERR"],
  ];
  assert.deepEqual(
    guesses.map((guess) => isRpcError(error, ...guess)),
    [true, true, false, false],
  );
});

test("a plain Redis client gets the released line, unless it asks for the list", async () => {
  await using t = await testApp(app);
  using peer = await Peer.open(t.server);
  const line = 'VALIDATION_ERROR ["command", "person", "name"] "a name" "invalid_type"';
  const asJson = ["JSON", "save", ...WRONG.map((each) => JSON.stringify(each))];
  assert.equal(await peer.text(request("save", ...WRONG)), line);
  assert.equal(await peer.text(words("RPC.WITH", "{}", ...asJson)), line);
  assert.deepEqual(
    JSON.parse((await peer.text(words("RPC.WITH", '{"issues":true}', ...asJson))).slice(line.length)),
    ISSUES,
  );
});

test("the list is bounded in count and in size, and a key stays text", async () => {
  await using t = await testApp(app);
  const issuesFor = async (keys) =>
    (await errorOf(t.client.keyed(Object.fromEntries(keys.map((key) => [key, "x"]))))).issues;
  const many = Array.from({ length: 500 }, (_, i) => `k${i}`);
  assert.equal((await issuesFor(many)).length, 100);
  assert.ok(JSON.stringify(await issuesFor(many.map((key) => key.padEnd(5000, "x")))).length < 16_100);
  const awkward = ['a" ] \r\n+OK', "\\", "\u2028"];
  assert.deepEqual(
    (await issuesFor(awkward)).map(({ path }) => path[1]),
    awkward,
  );
});

test("the gateway passes the issues on, and gives its own in the same form", async () => {
  await using t = await testApp(app);
  await using gateway = await localGateway(t.server);
  const post = async (body) =>
    (await fetch(`${gateway.url}/rpc/save`, { method: "POST", body: JSON.stringify(body) })).json();
  assert.deepEqual((await post(WRONG)).issues, ISSUES);
  assert.deepEqual(
    (await post({ nope: 1 })).issues.map(({ path }) => path),
    [["nope"]],
  );
});
