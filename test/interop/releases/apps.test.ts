// That code which was written for an earlier release compiles and runs on this package, and finds its data.

import assert from "node:assert/strict";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, RespConnection } from "respack/client";
import { EARLIER, projectOn, THIS, tsc } from "../../support/releases.js";
import { samplesIn } from "../../support/samples.js";
import { compiled, DEMO, project, run, served } from "../../support/servers.js";

/** The samples of these pages of 0.2 need a project of their own, or packages from the registry. */
const NEED_SET_UP = ["browsers", "building", "configuration", "embedding", "monorepo"].map((name) => `docs/${name}.md`);

function releasedExamples(release) {
  const folder = projectOn(THIS, { "tsconfig.json": release.read("tsconfig.json") });
  const filter = (path) => !/\.m?js$/.test(path);
  cpSync(join(release.root, "examples"), folder.file("examples"), { recursive: true, filter });
  return folder;
}

for (const release of EARLIER) {
  test(`${release.name}'s examples type-check`, async () => {
    using folder = releasedExamples(release);
    assert.equal(await tsc(folder, "-p", "examples"), "");
  });

  test(`${release.name}'s examples run`, async () => {
    using folder = releasedExamples(release);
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
  const PAGES = readdirSync(join(release.root, "docs")).map((name) => `docs/${name}`);
  for (const page of ["README.md", ...PAGES.filter((name) => name.endsWith(".md"))]) {
    const samples = samplesIn(release.read(page))
      .filter(({ language }) => language === "ts")
      .map(({ code }) => [/^\/\/ (\S+)/.exec(code)[1], code]);
    if (samples.length === 0 || NEED_SET_UP.includes(page)) continue;
    test(`the samples of ${release.name}'s ${page} type-check and run`, async () => {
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

  test(`${release.name}'s notes open here, after a stop and after kill -9`, async () => {
    for (const signal of ["SIGTERM", "SIGKILL"]) {
      using folder = project();
      const env = { NOTES_DB: folder.file("notes.db") };
      await using old = await release.launch("examples/notes/app.ts", ["--workers", "0"], { env }).ready();
      await using writer = await connect(old.url);
      const written = [await writer.create_note("é\0😀", true), await writer.create_note("milk")];
      await old.stop(signal);
      await using server = await served(compiled("examples/notes/app.ts"), [], { env });
      await using client = await connect(server.url);
      assert.deepEqual(await client.read_notes(), written);
      assert.equal((await client.create_note("more")).id, 3);
    }
  });
}
