import assert from "node:assert/strict";
import { once } from "node:events";
import { connect as connectTcp } from "node:net";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { command, defineApp } from "respack";
import { connect } from "respack/client";
import { testApp } from "respack/testing";
import { errorFields } from "#dist/protocol/error-fields";
import { freePort, local } from "../support/servers.js";

const coded = (message, code, options) => Object.assign(new Error(message, options), { code });
const twoAddresses = (_name, _options, done) =>
  done(null, [
    { address: "127.0.0.1", family: 4 },
    { address: "::1", family: 6 },
  ]);

test("a failure to connect names each address, in a hook and in our own client", async () => {
  const port = await freePort();
  const both = new RegExp(`ECONNREFUSED 127.0.0.1:${port}; connect E\\w+ ::1:${port}`);
  const open = () => once(connectTcp({ host: "db.test", port, lookup: twoAddresses }), "connect");
  for (const hook of ["prepare", "startup"])
    await assert.rejects(local(defineApp({ commands: {}, [hook]: open })), both);
  await assert.rejects(connect(`redis://db.test:${port}`, { lookup: twoAddresses }), both);
});

test("an exposed error tells its code, parts and causes once each, from a handler and from a thread", async () => {
  const circular = new Error("round");
  circular.cause = new Error("about", { cause: circular });
  const cases = [
    [new Error("fetch failed", { cause: coded("no route", "ENOROUTE") }), "fetch failed: no route (ENOROUTE)"],
    [new Error("load: gone", { cause: new Error("gone", { cause: "expired" }) }), "load: gone: expired"],
    [new AggregateError([coded("a", 1062), "b"], "all failed"), "all failed: a (1062); b"],
    [coded("", "ETIMEDOUT"), "ETIMEDOUT"],
    [new RangeError(), "RangeError"],
    [{ message: "denied", code: "42501", query: "secret" }, "denied (42501)"],
    [new Error("lost", { cause: { query: "secret" } }), "lost"],
    [runInNewContext("new Error('far', { cause: new Error('away') })"), "far: away"],
    [Object.defineProperty(new Error("sly"), "cause", { get: assert.fail }), "sly"],
    [
      Object.assign(new Error("both"), { name: "SuppressedError", error: "close", suppressed: "use" }),
      "both: close; use",
    ],
    [circular, "round: about"],
  ];
  let thrown: unknown;
  const fail = () => Promise.reject(thrown);
  await using app = await testApp(
    defineApp({ commands: { here: command().run(fail), there: command().offload().run(fail) } }),
  );
  for (const [error, expected] of cases) {
    thrown = error;
    for (const name of ["here", "there"])
      assert.equal(await app.client[name]().catch(({ message }) => message.replace(/^error \w+: /, "")), expected);
  }
});

test("the error of a login keeps its causes, and none of them holds the password", async () => {
  const authenticate = ({ password }) => {
    throw new Error("no database", { cause: new AggregateError([coded(`bad ${password}`, "28P01")]) });
  };
  await using server = await local(defineApp({ commands: {}, authenticate }), { exposeErrors: true });
  await assert.rejects(connect(server.url, { password: "sesame" }), /no database: bad \[password\] \(28P01\)/);
});

test("a huge tree of errors is logged in part", () => {
  const tree = (depth) => new AggregateError(depth === 0 ? [] : Array.from({ length: 12 }, () => tree(depth - 1)));
  assert.equal(JSON.stringify(errorFields(tree(2))).match(/"type"/g).length, 32);
});
