// Idempotency keys from the generated Python and Go clients, and against the servers of earlier releases.

import assert from "node:assert/strict";
import { test } from "node:test";
import Database from "libsql";
import { command, defineApp, transactional } from "respack";
import { connect, withOptions } from "respack/client";
import { idempotency, sqliteStore } from "respack/idempotency";
import { build } from "../support/go.js";
import { proxyTo } from "../support/proxy.js";
import { PYTHON } from "../support/redis.js";
import { FIRST, projectOn, SECOND } from "../support/releases.js";
import { local, Program, project, respack, run } from "../support/servers.js";

/** A server behind a proxy. `cuts` says how many of the next replies are lost, and `next` which server answers after that. */
async function losing() {
  const db = new Database(":memory:");
  const state = { runs: 0, cuts: 0, next: undefined };
  const keys = idempotency({ store: () => sqliteStore(db) });
  const cutting = transactional(async (_, go) => {
    await go();
    if (state.cuts === 0) return;
    state.cuts--;
    proxy.target = state.next ?? server;
    proxy.cut();
  });
  const write = command()
    .use(cutting)
    .use(keys.once)
    .run(() => ++state.runs);
  const server = await local(defineApp({ plugins: [keys], commands: { write } }));
  const proxy = await proxyTo(server);
  const folder = project({ "api.py": (await respack(["generate", "python", "--url", server.url])).stdout });
  const python = async (code) => {
    folder.write("main.py", `import asyncio, api, redis\nurl = "${proxy.url}"\n${code}\n`);
    const { stdout, stderr } = await run(PYTHON, ["main.py"], { cwd: folder.path });
    return stdout + stderr;
  };
  const go = async (code) => {
    folder.write("api/api.go", (await respack(["generate", "go", "--url", server.url])).stdout);
    const { stdout, stderr } = await run(await build(folder, `c := must(api.Dial(ctx, url, api.Options{}))\n${code}`), [
      proxy.url,
    ]);
    return stdout + stderr;
  };
  const close = () => server.close().finally(() => [proxy[Symbol.dispose](), folder[Symbol.dispose]()]);
  return Object.assign(state, { server, proxy, folder, python, go, [Symbol.asyncDispose]: close });
}

test("both Python clients repeat a call whose reply was lost, and take a key of the caller's", async () => {
  await using t = await losing();
  t.cuts = 3;
  assert.equal(await t.python("print(api.Client(url).write())"), "1\n");
  t.cuts = 3;
  const main = `async def main() -> None:
    async with api.AsyncClient(url) as c:
        print(await c.write(), await c.write(idempotency_key="k"), api.Client(url).write(idempotency_key="k"))
asyncio.run(main())`;
  assert.equal(await t.python(main), "2 3 3\n");
  assert.match((await run(PYTHON, ["-m", "mypy", "--strict", "api.py"], { cwd: t.folder.path })).stdout, /^Success/);
  t.cuts = 100;
  assert.match(await t.python("api.Client(url).write()"), /ConnectionError/);
  assert.deepEqual([t.runs, t.cuts], [4, 89]);
});

test("the Go client repeats a call whose reply was lost, though not for ever, and takes a key of the caller's", async () => {
  await using t = await losing();
  t.cuts = 3;
  const own = 'must(c.Write(ctx, api.WithIdempotencyKey("k")))';
  assert.equal(await t.go(`say(must(c.Write(ctx)), ${own}, ${own})`), "1 2 2\n");
  t.cuts = 100;
  assert.match(await t.go("say(failure(c.Write(ctx)))"), /^CONNECTION_LOST/);
  assert.deepEqual([t.runs, t.cuts], [3, 89]);
});

for (const release of [FIRST, SECOND])
  test(`a server of ${release.name} gets no repeat, and serves a first attempt`, async () => {
    using folder = projectOn(release, {
      "app.mjs": `import { command, defineApp } from "respack"; let runs = 100;
        export default defineApp({ commands: { write: command().run(() => ++runs) } });`,
    });
    const flags = ["--port", "0", "--no-metrics", "--workers", "0"];
    await using old = await new Program(process.execPath, [
      release.cli,
      "serve",
      folder.file("app.mjs"),
      ...flags,
    ]).ready();
    await using t = await losing();
    await using client = await connect(t.proxy.url);
    Object.assign(t, { cuts: 1, next: old });
    await assert.rejects(client.write(), { code: "CONNECTION_LOST", reason: "no-keys", mayHaveRun: true });
    await assert.rejects(withOptions(client, { idempotencyKey: "k" }).write(), {
      reason: "no-keys",
      mayHaveRun: false,
    });
    assert.match(await t.python('api.Client(url).write(idempotency_key="k")'), /keeps no idempotency keys\n$/);
    Object.assign(t, { cuts: 1 }).proxy.target = t.server;
    assert.match(await t.python("api.Client(url).write()"), /ConnectionError: the call was cut off/);
    assert.deepEqual([await t.python("print(api.Client(url).write())"), await client.write()], ["101\n", 102]);
    Object.assign(t, { cuts: 1 }).proxy.target = t.server;
    const refused = "the server keeps no idempotency keys for this command";
    assert.equal(
      await t.go(
        'say(failure(c.Write(ctx))); say(failure(c.Write(ctx, api.WithIdempotencyKey("k")))); say(must(c.Write(ctx)))',
      ),
      `CONNECTION_LOST: ${refused}\nERR: ${refused}\n103\n`,
    );
  });
