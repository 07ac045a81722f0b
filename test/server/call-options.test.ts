import assert from "node:assert/strict";
import { test } from "node:test";
import { command, defineApp } from "respack";
import { encode } from "respack/protocol";
import { z } from "zod";
import { Peer, request, tagged, words } from "../support/peer.js";
import { local } from "../support/servers.js";

const commands = {
  count: command().run((_, { state }) => ++state.n),
  text: command()
    .arg("text", z.string().default("none"))
    .run(({ text }) => text),
};
const state = () => ({ n: 0 });

async function greeted(server, ...login) {
  const peer = await Peer.open(server);
  await peer.ask(words("HELLO", 3, ...login));
  return peer;
}

test("a call with fresh state neither sees nor changes its connection's, and nor does authorize", async () => {
  const seen = [];
  const authorize = (_user, _name, ctx) => seen.push(ctx.state.n) > 0;
  await using server = await local(defineApp({ commands, state, authorize, authenticate: () => true }));
  using peer = await greeted(server, "AUTH", "default", "any");
  assert.equal(await peer.ask(request("count")), 1);
  for (const id of [1, 2]) assert.deepEqual(await peer.ask(tagged(id, { fresh: true }, "count")), ["+reply", id, 1]);
  assert.deepEqual([await peer.ask(request("count")), seen], [2, [0, 0, 0, 1]]);
});

test("fresh state is no way round what a hook has put into the state", async () => {
  const limit = (ctx) => (ctx.state.n = 5);
  for (const hooks of [{ connect: limit, authenticate: () => true }, { authenticate: (_, ctx) => limit(ctx) }]) {
    await using server = await local(defineApp({ commands, state, ...hooks }));
    using peer = await greeted(server, "AUTH", "default", "any");
    assert.match((await peer.ask(tagged(1, { fresh: true }, "count")))[2], /^-ERR a call cannot have fresh state/);
  }
});

test("with the json option an argument is JSON or left out, and only typed commands can be called", async () => {
  await using server = await local(defineApp({ commands, state }));
  using peer = await greeted(server);
  const ask = async (...parts) => {
    const frame = await peer.exact(words("RPC.CALL", 1, encode({ json: true }), ...parts));
    return String(frame.value[2].value);
  };
  assert.deepEqual(
    [await ask("text", '"a"'), await ask("text", ""), await ask("ping")],
    ['"a"', '"none"', "INVALID_COMMAND PING"],
  );
  assert.match(await ask("text", "a"), /^VALIDATION_ERROR .*not JSON/);
  assert.match(await ask("text", "5"), /^VALIDATION_ERROR .*expected string/);
});
