// That code which was written for the first release compiles and runs on this package, and finds its data.

import assert from "node:assert/strict";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, RespConnection } from "respack/client";
import { FIRST, launchFirstRelease, projectOn, THIS, tsc } from "../../support/first-release.js";
import { samplesIn } from "../../support/samples.js";
import { compiled, DEMO, project, run, served } from "../../support/servers.js";

function releasedExamples() {
  const folder = projectOn(THIS, { "tsconfig.json": FIRST.read("tsconfig.json") });
  const filter = (path) => !/\.m?js$/.test(path);
  cpSync(join(FIRST.root, "examples"), folder.file("examples"), { recursive: true, filter });
  return folder;
}

test("the first release's examples type-check", async () => {
  using folder = releasedExamples();
  assert.equal(await tsc(folder, "-p", "examples"), "");
});

test("the first release's examples run", async () => {
  using folder = releasedExamples();
  const start = (name) => served(`examples/${name}/app.ts`, [], { cwd: folder.path, env: { DEMO_PASSWORD: "pw" } });
  {
    await using demo = await start("demo");
    await using client = await connect(demo.url, { password: "pw" });
    assert.deepEqual(
      [await client.count(), await client.count(2), await client.whoami(), await client.primes(100)],
      [1, 3, "demo", 25],
    );
  }
  {
    await using notes = await start("notes");
    await using client = await connect(notes.url);
    await client.create_note("milk");
    assert.deepEqual(await client.read_notes(), [{ id: 1, text: "milk", completed: false }]);
  }
  const last = async (server, ...lines) => {
    await using connection = await RespConnection.open(server.url);
    return (await connection.pipeline(lines.map((line) => line.split(" ")))).at(-1);
  };
  await using kv = await start("kv");
  assert.deepEqual(await last(kv, "SET a 1", "MULTI", "INCR a", "RPUSH b x", "LRANGE b 0 -1", "EXEC"), [2, 1, ["x"]]);
  await using queue = await start("queue");
  const pulled = await last(queue, "CONSUMER.CREATE c jobs 1", "MSG.PUSH.TOPIC jobs work", "MSG.PULL c");
  assert.match(String(pulled), /work/);
});

// A sample's first line names its file. What a caller prints stands in a comment after the line that prints it.
const PAGES = readdirSync(join(FIRST.root, "docs")).map((name) => `docs/${name}`);
for (const page of ["README.md", ...PAGES.filter((name) => name.endsWith(".md"))]) {
  const samples = samplesIn(FIRST.read(page))
    .filter(({ language }) => language === "ts")
    .map(({ code }) => [/^\/\/ (\S+)/.exec(code)[1], code]);
  if (samples.length === 0) continue;
  test(`the samples of the first release's ${page} type-check and run`, async () => {
    using folder = projectOn(THIS, Object.fromEntries(samples));
    const names = samples.map(([name]) => name);
    await using server = await served(names.includes("app.ts") ? folder.file("app.ts") : DEMO);
    for (const [name, code] of samples) folder.write(name, code.replaceAll("7777", server.port));
    assert.equal(await tsc(folder, ...names), "");
    for (const [name, code] of samples) {
      const ran = await run(process.execPath, [name.replace(/ts$/, "js")], { cwd: folder.path });
      assert.equal(ran.code, 0, ran.stdout + ran.stderr);
      const shown = [...code.matchAll(/console\.log.*\/\/ (.*)/g)].map(([, line]) => `${line}\n`);
      if (!name.includes(".test.")) assert.equal(ran.stdout, shown.join(""));
    }
  });
}

test("the first release's notes open here, after a stop and after kill -9", async () => {
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    using folder = project();
    const env = { NOTES_DB: folder.file("notes.db") };
    await using old = await launchFirstRelease("examples/notes/app.ts", ["--workers", "0"], { env }).ready();
    await using writer = await connect(old.url);
    const written = [await writer.create_note("é\0😀", true), await writer.create_note("milk")];
    await old.stop(signal);
    await using server = await served(compiled("examples/notes/app.ts"), [], { env });
    await using client = await connect(server.url);
    assert.deepEqual(await client.read_notes(), written);
    assert.equal((await client.create_note("more")).id, 3);
  }
});
