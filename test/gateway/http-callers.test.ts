import assert from "node:assert/strict";
import { test } from "node:test";
import { Validator } from "@seriousme/openapi-schema-validator";
import { command, defineApp, RpcError } from "respack";
import { z } from "zod";
import { localGateway, sharedGateway } from "../support/gateways.js";
import { freePort, local } from "../support/servers.js";

const fail = ({ code }) => {
  throw new RpcError(code, "no");
};
const failing = command().arg("code", z.string()).errors({ NOT_FOUND: null, SOLD_OUT: null });
const given = command()
  .arg("text", z.string())
  .arg("filter", z.object({ n: z.int() }).optional())
  .rest("numbers", z.int())
  .yields(z.unknown());

const door = await sharedGateway(
  defineApp({
    statuses: { NOT_FOUND: 404 },
    commands: {
      call: failing.run(fail),
      stream: failing.yields(z.int()).eventSource().run(fail),
      open: given.eventSource().run((args) => [args]),
      either: command()
        .rest("values", z.union([z.int(), z.string(), z.null()]))
        .yields(z.unknown())
        .eventSource()
        .run(({ values }) => [values]),
      closed: given.run((args) => [args]),
    },
  }),
);

test("an error gets the status that the app gave its code, and otherwise 422", async () => {
  const answers = await Promise.all([
    door.ask("/rpc/call", { body: '["NOT_FOUND"]' }),
    door.ask("/rpc/call", { body: '["SOLD_OUT"]' }),
    door.ask("/rpc/stream?code=NOT_FOUND"),
  ]);
  assert.deepEqual(
    answers.map(({ status, text }) => `${status} ${JSON.parse(text).code}`),
    ["404 NOT_FOUND", "422 SOLD_OUT", "404 NOT_FOUND"],
  );
});

test("OpenAPI lists each error under its status, and GET only where it is allowed", async () => {
  const document = JSON.parse((await door.ask("/openapi.json")).text);
  assert.deepEqual(await new Validator().validate(document), { valid: true });
  const { responses } = document.paths["/rpc/call"].post;
  assert.deepEqual(
    [404, 422].map((status) => responses[status].content["application/json"].schema.anyOf.map(({ title }) => title)),
    [["NOT_FOUND"], ["SOLD_OUT"]],
  );
  assert.deepEqual(
    Object.keys(document.paths).filter((path) => document.paths[path].get),
    ["/rpc/stream", "/rpc/open", "/rpc/either"],
  );
});

test("a status that is no error's is refused when the app starts", async () => {
  await assert.rejects(local(defineApp({ statuses: { GONE: 200 }, commands: {} })), /status of GONE .* 400 to 599/);
});

test("an argument that a query could not pass is refused when the app starts", async () => {
  const feed = command()
    .arg("token", z.string())
    .yields(z.int())
    .eventSource()
    .run(() => []);
  await assert.rejects(local({ feed }), /no argument can be called `token`/);
});

test("GET reads a stream's arguments from the query, and text stays text", async () => {
  assert.equal(
    await door.said('/rpc/open?text=1,"numbers":[9]&filter={"n":2}&numbers=3&numbers=4'),
    '200 data: {"text":"1,\\"numbers\\":[9]","filter":{"n":2},"numbers":[3,4]}\n\nid: end\nevent: end\ndata: null\n\n',
  );
  assert.match(await door.said("/rpc/open?text=a&numbers=1,2"), /^400 .*VALIDATION_ERROR/);
  assert.match(await door.said("/rpc/either?values=5&values=all&values=null&values=true"), /\[5,"all",null,"true"\]/);
  assert.match(await door.said("/rpc/open?txet=a"), /^400 .*txet/);
});

test("GET runs nothing that the app has not allowed, nor anything for another site", async () => {
  assert.match(await door.said("/rpc/closed?text=a"), /^405 .*\.eventSource\(\)/);
  assert.match(await door.said("/rpc/call?code=NOT_FOUND"), /^405 /);
  assert.match(await door.said("/rpc/open?text=a", { headers: { "sec-fetch-site": "cross-site" } }), /^403 /);
});

test("/healthz answers without a token, for any host, and while the upstream is down", async () => {
  const acl = [{ tokens: ["secret"], access: "allow" }];
  await using alone = await localGateway({ cluster: { addrs: [`127.0.0.1:${await freePort()}`] }, acl });
  assert.equal(await alone.said("/healthz", { headers: { host: "balancer.example" } }), "200 ok\n");
});
