// Other Redis clients for Node, with their default options.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { Redis as Redis6 } from "ioredis";
import { Redis as Redis5 } from "ioredis5";
import { pack, unpack } from "msgpackr";
import { createClient, RESP_TYPES } from "redis";
import { DEMO, served } from "../support/servers.js";

const server = await served(DEMO, ["--workers", "2"], { env: { DEMO_PASSWORD: "sesame" } });
after(() => server.stop());

async function ioredis(Redis, password) {
  const redis = new Redis({ port: server.port, host: "127.0.0.1", password });
  const batch = async (builder, calls) => {
    for (const [name, ...args] of calls) builder.callBuffer(name, ...args);
    return (await builder.exec()).map(([, reply]) => reply);
  };
  return {
    send: (words) => redis.callBuffer(...words),
    pipeline: (calls) => batch(redis.pipeline(), calls),
    quit: () => redis.quit(),
  };
}

async function nodeRedis(password) {
  const redis = await createClient({ url: server.url, password }).connect();
  const send = (words) => redis.sendCommand(words, { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } });
  return { send, pipeline: (calls) => Promise.all(calls.map(send)), quit: () => redis.close() };
}

const clients = {
  "ioredis 5": (password) => ioredis(Redis5, password),
  "ioredis 6": (password) => ioredis(Redis6, password),
  "node-redis": nodeRedis,
};
const words = (name, ...args) => [name, ...args.map((arg) => Buffer.from(pack(arg)))];

for (const [name, open] of Object.entries(clients)) {
  for (const password of [undefined, "sesame"]) {
    test(`${name} calls, pipelines and reads errors ${password ? "with" : "without"} a password`, async (t) => {
      const client = await open(password);
      t.after(client.quit);
      const call = async (...parts) => unpack(await client.send(words(...parts)));
      assert.deepEqual([await call("add", 1, 2), await call("echo.text", "héllo 😀")], [3, "héllo 😀"]);
      assert.equal(await call("whoami").catch(({ message }) => message), password ? "demo" : "PERMISSION_DENIED");
      await assert.rejects(call("add", 1, "x"), { message: /^VALIDATION_ERROR \["command", "b"\]/ });
      const replies = await client.pipeline([words("sleep", 5), words("count"), words("count", 200)]);
      assert.deepEqual(
        replies.map((reply) => unpack(reply)),
        [5, 1, 201],
      );
    });
  }
}
