// Redis clients of other languages, with their default options.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { command, defineApp } from "respack";
import { z } from "zod";
import { PYTHON } from "../support/redis.js";
import { samplesOf } from "../support/samples.js";
import { DEMO, local, project, run, served } from "../support/servers.js";

const server = await served(DEMO, ["--workers", "2"], { env: { DEMO_PASSWORD: "sesame" } });
after(() => server.stop());

const scratch = project();
after(scratch[Symbol.dispose]);

const RUNNERS = {
  go: ["go", "run", scratch.file("main.go")],
  sh: ["sh"],
  js: [process.execPath, "--input-type=module"],
  python: [PYTHON],
  ruby: ["ruby"],
  php: ["php"],
};

const DEBIAN_GO = {
  GO111MODULE: "off",
  GOPATH: "/usr/share/gocode",
  CGO_ENABLED: "0",
  GOCACHE: join(scratch.path, "go"),
};

async function output(language, code, env = {}, { port } = server) {
  const [command, ...args] = RUNNERS[language];
  const input = code.replaceAll("7777", port);
  if (language === "go") scratch.write("main.go", input);
  const ended = await run(command, args, { input, env: { ...DEBIAN_GO, ...env } });
  assert.equal(ended.code, 0, ended.stdout + ended.stderr);
  return ended.stdout;
}

// The samples before these are of generated clients, which have tests of their own.
const ALL_SAMPLES = samplesOf("docs/other-languages.md");
const SAMPLES = ALL_SAMPLES.slice(ALL_SAMPLES.findIndex(({ heading }) => heading === "redis-cli"));

test("every sample of a Redis client in the docs prints 3", async () => {
  assert.equal(SAMPLES.length, 7);
  for (const { language, code, heading } of SAMPLES) assert.equal(await output(language, code), "3\n", heading);
});

test("the Go sample's deadline and token reach the handler", async () => {
  const seen = [];
  const add = command()
    .rest("numbers", z.int())
    .run((_, { user, deadline }) => seen.push([user, deadline - Date.now() <= 2001]));
  await using own = await local(defineApp({ identify: ({ authorization }) => authorization, commands: { add } }));
  const { code } = SAMPLES.find(({ language }) => language === "go");
  await output("go", code, { TOKEN: "sesame" }, own);
  assert.deepEqual(seen, [["Bearer sesame", true]]);
});

// Each prints the sum, who it is, an error, and the results of a pipeline.
const CLIENTS = {
  "redis-py": [
    "python",
    `import os, msgpack, redis
r = redis.Redis(host="127.0.0.1", port=7777, password=os.environ.get("PASSWORD"))
def call(name, *args):
    try: return msgpack.unpackb(r.execute_command(name, *map(msgpack.packb, args)))
    except redis.ResponseError as error: return str(error).split()[0]
value = {"text": "é😀", "bytes": b"\\xff", "ints": [2**32, -2**63, 2**64 - 1], "float": 0.1, "none": None}
assert call("echo.any", value) == value
for pipeline in (r.pipeline(transaction=False), r.pipeline()):
    for i in range(3000): pipeline.execute_command("echo.text", msgpack.packb("x" * 10000))
    assert len(pipeline.execute()) == 3000
pipeline = r.pipeline().execute_command("count", msgpack.packb(None)).execute_command("count")
print(call("add", 1, 2), call("whoami"), call("add", 1, "x"), *map(msgpack.unpackb, pipeline.execute()))`,
  ],
  aioredis: [
    "python",
    `import asyncio, os, aioredis, msgpack
async def main():
    r = await aioredis.create_redis_pool("redis://127.0.0.1:7777", password=os.environ.get("PASSWORD"), maxsize=1)
    async def call(name, *args):
        try: return msgpack.unpackb(await r.execute(name, *map(msgpack.packb, args)))
        except aioredis.ReplyError as error: return str(error).split()[0]
    print(*await asyncio.gather(call("add", 1, 2), call("whoami"), call("add", 1, "x"), call("count"), call("count")))
    r.close()
    await r.wait_closed()
asyncio.run(main())`,
  ],
  Ruby: [
    "ruby",
    `require "msgpack"; require "redis"
r = Redis.new(host: "127.0.0.1", port: 7777, password: ENV["PASSWORD"])
call = ->(name, *args) { begin; MessagePack.unpack(r.call(name, *args.map(&:to_msgpack))); rescue Redis::CommandError => e; e.message.split[0]; end }
counts = r.pipelined { |pipeline| 2.times { pipeline.call("count") } }.map { |reply| MessagePack.unpack(reply) }
puts [call.("add", 1, 2), call.("whoami"), call.("add", 1, "x"), *counts].join(" ")`,
  ],
  PHP: [
    "php",
    `<?php $r = new Redis(); $r->connect("127.0.0.1", 7777);
if (getenv("PASSWORD")) $r->auth(getenv("PASSWORD"));
$call = function ($name, ...$args) use ($r) {
  try { return msgpack_unpack($r->rawCommand($name, ...array_map("msgpack_pack", $args))); }
  catch (RedisException $e) { return explode(" ", $e->getMessage())[0]; }
};
$counts = array_map("msgpack_unpack", $r->pipeline()->rawCommand("count")->rawCommand("count")->exec());
echo implode(" ", [$call("add", 1, 2), $call("whoami"), $call("add", 1, "x"), ...$counts]), "\\n";`,
  ],
};

for (const [name, [language, code]] of Object.entries(CLIENTS)) {
  test(`${name} calls, pipelines and reads errors, with and without a password`, async () => {
    assert.equal(await output(language, code), "3 PERMISSION_DENIED VALIDATION_ERROR 1 2\n");
    assert.equal(await output(language, code, { PASSWORD: "sesame" }), "3 demo VALIDATION_ERROR 1 2\n");
  });
}
