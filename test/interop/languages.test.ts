// Redis clients of other languages, with their default options.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { PYTHON } from "../support/redis.js";
import { samplesOf } from "../support/samples.js";
import { DEMO, project, ROOT, respack, run, served } from "../support/servers.js";

const server = await served(DEMO, ["--workers", "2"], { env: { DEMO_PASSWORD: "sesame" } });
after(() => server.stop());

const RUNNERS = {
  sh: ["sh"],
  js: [process.execPath, "--input-type=module"],
  python: [PYTHON],
  ruby: ["ruby"],
  php: ["php"],
};

async function output(language, code, env = {}) {
  const [command, ...args] = RUNNERS[language];
  const ended = await run(command, args, { input: code.replaceAll("7777", server.port), env });
  assert.equal(ended.code, 0, ended.stdout + ended.stderr);
  return ended.stdout;
}

test("every sample in the docs prints 3", async () => {
  const samples = samplesOf("docs/other-languages.md");
  assert.equal(samples.length, 7);
  for (const { language, code, heading } of samples) assert.equal(await output(language, code), "3\n", heading);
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

test("generated Python clients pass mypy, and run", async () => {
  await using awkward = await served(join(ROOT, "test/fixtures/awkward.ts"));
  using folder = project({
    "main.py": `import datetime
import api, demo

with demo.Client("${server.url}", password="sesame") as d:
    print(d.add(1, 2), d.echo.text("é"), d.echo.bytes(b"\\xff"), d.whoami(), d.count(), d.count(5), list(d.range(3)), d.primes(100))
with api.Client("${awkward.url}") as c:
    at = datetime.datetime(2026, 1, 1, tzinfo=datetime.timezone.utc)
    record = c.records.same({"a-b": at, "class": 'say "hi"\\n', "data": b"x", "either": None})
    tree = c.trees.same({"name": "a", "children": [{"name": "b", "children": []}]})
    c.we_ird_name()
    assert [c.maybe(), c.maybe(None)] == ["default", None]
    answers = [1]
    for n in c.double(iter(lambda: answers[-1], 8)):
        answers.append(n)
    assert answers[-1] == 8
    print(c.add(1), c.import_("a", "b", 1, 2), c.list(), c.set(), record["a-b"] == at, tree["children"][0]["name"])
    print(c.sum(range(5000)), sum(c.double(range(5000))), next(c.range(10**9)))
    try:
        c.find()
    except api.RpcError as error:
        print(error.code, error.message, error.data)
`,
    "wrong.py": 'import demo\ntext: str = demo.Client().add("1", 2)\n',
  });
  assert.equal((await respack(["generate", "python", "--url", awkward.url, "--out", folder.file("api.py")])).code, 0);
  folder.write("demo.py", (await respack(["generate", "python", "--url", server.url, "--password", "sesame"])).stdout);
  const python = (...args) => run(PYTHON, args, { cwd: folder.path, env: { PYTHONIOENCODING: "utf8" } });
  const { stdout, stderr } = await python("main.py");
  assert.deepEqual(
    [stdout, stderr],
    [
      "3 é b'\\xff' demo 1 6 [0, 1, 2] 25\n11 a b 1,2 ['a'] 7 True b\n12497500 24995000 0\nNOT_FOUND no such thing {'id': 4}\n",
      "",
    ],
  );
  assert.match((await python("-m", "mypy", "--strict", "main.py")).stdout, /^Success/);
  assert.match((await python("-m", "mypy", "--strict", "wrong.py")).stdout, /Found 2 errors/);
});
