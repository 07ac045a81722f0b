// The clients that `respack generate python` writes.

import assert from "node:assert/strict";
import { once } from "node:events";
import { join } from "node:path";
import { test } from "node:test";
import { command } from "respack";
import { z } from "zod";
import { PYTHON } from "../support/redis.js";
import { samplesOf } from "../support/samples.js";
import { DEMO, freePort, local, Program, project, ROOT, respack, run, served } from "../support/servers.js";

test("generated Python clients pass mypy, and run", async () => {
  await using server = await served(DEMO, [], { env: { DEMO_PASSWORD: "sesame" } });
  await using awkward = await served(join(ROOT, "test/fixtures/awkward.ts"));
  using folder = project({
    "main.py": `import datetime, typing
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
        c.add(*typing.cast(typing.Any, ["a", "b"]))
    except api.RpcError as error:
        print([issue["path"] for issue in error.issues], error.message.endswith('"invalid_type"'))
    try:
        c.find()
    except api.RpcError as error:
        assert isinstance(error, api.NotFoundError) and isinstance(error, api.FindNotFoundError)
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
      "3 é b'\\xff' demo 1 6 [0, 1, 2] 25\n11 a b 1,2 ['a'] 7 True b\n12497500 24995000 0\n[['a'], ['b']] True\nNOT_FOUND no such thing {'id': 4}\n",
      "",
    ],
  );
  assert.match((await python("-m", "mypy", "--strict", "main.py")).stdout, /^Success/);
  assert.match((await python("-m", "mypy", "--strict", "wrong.py")).stdout, /Found 2 errors/);
});

/** Gives what the program prints, once mypy has passed it. */
async function checkedOutput(folder, env = {}) {
  const python = (...args) => run(PYTHON, args, { cwd: folder.path, env });
  const [checked, ran] = await Promise.all([python("-m", "mypy", "--strict", "main.py"), python("main.py")]);
  assert.match(checked.stdout, /^Success/);
  assert.equal(ran.stderr, "");
  return ran.stdout;
}

test("the manual's sample runs against the shop, with a client that was generated from the source", async () => {
  const { code } = samplesOf("docs/other-languages.md").find(({ language }) => language === "python");
  using folder = project({ "main.py": code });
  const generated = await respack(["generate", "python", "--app", "examples/shop/orders.ts"]);
  folder.write("orders.py", generated.stdout);
  const env = {
    SHOP_DIR: folder.path,
    SHOP_PORT: await freePort(),
    SHOP_ORDERS_URL: `redis://127.0.0.1:${await freePort()}`,
    SHOP_INVENTORY_URL: `redis://127.0.0.1:${await freePort()}`,
  };
  await using shop = new Program("npm", ["run", "shop"], { env });
  await shop.line(/Server listening/);
  const login = { method: "POST", headers: { "content-type": "application/json" }, body: '{"name":"ann"}' };
  const { token } = await (await fetch(`http://127.0.0.1:${env.SHOP_PORT}/login`, login)).json();
  assert.equal(
    await checkedOutput(folder, { ...env, TOKEN: token }),
    [...code.matchAll(/print.* # (.*)/g)].map(([, shown]) => `${shown}\n`).join(""),
  );
});

test("a timeout, metadata and a trace reach the handler from both clients, and a cancelled task's reply reaches no other call", async () => {
  const endings = [];
  const wait = async (_, { signal }) => {
    await once(signal, "abort");
    endings.push(signal.reason.code);
  };
  await using server = await local({
    seen: command()
      .returns(z.string())
      .run((_, { metadata, log, deadline }) =>
        [metadata.a, metadata.b, log.bindings().traceId, deadline - Date.now() <= 5000].join(),
      ),
    wait: command().run(wait),
    endings: command().run(() => endings.join()),
    sum: command()
      .receives(z.int())
      .returns(z.int())
      .run(async (_, { input }) => {
        let total = 0;
        for await (const n of input) total += n;
        return total;
      }),
  });
  using folder = project({
    "main.py": `import asyncio, typing, api

trace = {"traceparent": "00-${"a".repeat(32)}-${"b".repeat(16)}-01"}
with api.Client("${server.url}", metadata={"a": "1"}) as c:
    print(c.seen(timeout=5, metadata={"b": "2"}, trace=trace), c.seen())
    try:
        c.wait(timeout=0.05)
    except api.RpcError as error:
        print(error.code)

async def numbers() -> typing.AsyncIterator[int]:
    for n in range(4):
        yield n

async def main() -> None:
    async with api.AsyncClient("${server.url}", timeout=5) as c:
        print(*await asyncio.gather(c.seen(metadata={"b": "2"}, trace=trace), c.sum(numbers()), c.sum(range(1000))))
        try:
            await c.wait(timeout=0.05)
        except api.RpcError as error:
            print(error.code)
        try:
            await asyncio.wait_for(c.wait(timeout=1), 0.2)
        except TimeoutError:
            print(await c.sum([1]))
        while (endings := await c.endings()).count(",") < 2:
            await asyncio.sleep(0.02)
        print(endings)

asyncio.run(main())
`,
  });
  folder.write("api.py", (await respack(["generate", "python", "--url", server.url])).stdout);
  const traceId = "a".repeat(32);
  assert.deepEqual((await checkedOutput(folder)).trim().split("\n"), [
    `1,2,${traceId},true 1,,,false`,
    "DEADLINE_EXCEEDED",
    `,2,${traceId},true 6 499500`,
    "DEADLINE_EXCEEDED",
    "1",
    "DEADLINE_EXCEEDED,DEADLINE_EXCEEDED,DEADLINE_EXCEEDED",
  ]);
});
