// What is loaded around an app, and what happens when its files change.

import assert from "node:assert/strict";
import { rmSync, symlinkSync } from "node:fs";
import { test } from "node:test";
import { connect } from "respack/client";
import { resolveSettings } from "#dist/server/settings/settings";
import { APP, answerOf, tsconfig } from "../support/loading.js";
import { launch, project, served, until } from "../support/servers.js";

const MODULE = '{ "type": "module" }';

test("--env-file and --import come before the app, in a thread too, and a hook on require() sees the app's imports", async () => {
  using folder = project({
    "package.json": MODULE,
    ".env": "FIRST=file\nSECOND=file\nTHIRD=file\n",
    ".env.local": "SECOND=local\nRESPACK_IMPORT=./patch.ts, last",
    "patch.ts": `import Module from "node:module";
      const { require: original } = Module.prototype;
      globalThis.order = [process.env.FIRST as string];
      Module.prototype.require = function (name: string) {
        const loaded = original.call(this, name);
        if (name.includes("driver")) loaded.query = () => "patched";
        if (name === "node:os") loaded.hostname = () => "patched";
        return loaded;
      };`,
    "node_modules/last/index.js": 'order.push("last");',
    "node_modules/driver/index.js": 'exports.query = () => "plain";',
    "app.ts": APP,
    "value.ts": `import { query } from "driver"; import { hostname } from "node:os";
      const seen = [...order, process.env.SECOND, process.env.THIRD, query(), hostname()]; export const value = () => seen;`,
  });
  const flags = ["--env-file", ".env", "--env-file=.env.local"];
  const answer = await answerOf(folder, { flags, command: "there", env: { THIRD: "set" } });
  assert.deepEqual(answer, ["file", "last", "local", "set", "patched", "patched"]);
});

test("an --import that fails stops the start, and is named", async () => {
  using folder = project({ "app.mjs": "", "fails.mjs": 'throw new Error("no collector");' });
  const { code, stderr } = await launch("app.mjs", ["--import", "fails.mjs", "--workers", "0"], { cwd: folder.path })
    .ended;
  assert.equal(code, 1);
  assert.match(stderr, /^--import fails\.mjs cannot be loaded: no collector\n +at .*fails\.mjs:1/);
});

test("an env file is read as editors save it, and a bad one is refused by name and line", () => {
  using folder = project();
  const read = (content) => {
    const env = {};
    folder.write(".env", content);
    return { port: resolveSettings({ envFile: folder.file(".env") }, env).port, ...env };
  };
  const text = `RESPACK_PORT=81 # why\n\n# note\nexport A = "x\\ny # z"\nB='1\n2'\nC=\nD=grüße=1`;
  const expected = { port: 81, RESPACK_PORT: "81", A: "x\ny # z", B: "1\n2", C: "", D: "grüße=1" };
  for (const saved of [text, `\ufeff${text.replaceAll("\n", "\r\n")}`, Buffer.from(`\ufeff${text}`, "utf16le")])
    assert.deepEqual(read(saved), expected);
  assert.throws(() => read(Buffer.from(text, "latin1")), /\.env is not UTF-8/);
  assert.throws(() => read('A=1\nB="open\n'), /Line 2 of --env-file .*\.env is not NAME=value/);
  assert.throws(() => resolveSettings({ envFile: folder.file("none") }, {}), /--env-file .*none cannot be read/);
});

test("a thread loads what its worker loaded, after the files have changed or gone", async () => {
  using folder = project({
    "package.json": MODULE,
    "tsconfig.json": tsconfig({ paths: { "@/*": ["./lib/*"] } }),
    "app.ts": APP,
    "value.ts": `import { a } from "@/a"; import { b } from "./b.js"; import c from "./c.cjs"; import d from "./d.json";
      export const value = () => [a, b, c, d];`,
    "lib/a.ts": "export const a = 1;",
    "b.js": "export const b = 1;",
    "c.cjs": "module.exports = 1;",
    "d.json": "1",
  });
  await using server = await served("app.ts", ["--expose-errors"], { cwd: folder.path });
  await using client = await connect(server.url);
  for (const name of ["tsconfig.json", "value.ts", "b.js", "c.cjs", "d.json"]) folder.write(name, "{ broken");
  for (const name of ["lib", "app.ts"]) rmSync(folder.file(name), { recursive: true });
  assert.deepEqual(await client.there(), [1, 1, 1, 1]);
});

test("--watch follows a linked package's files, and recovers when a missing file is written", async () => {
  using linked = project({
    "package.json": '{ "main": "index.js" }',
    "index.js": 'exports.n = require("./n.json");',
    "n.json": "1",
  });
  using folder = project({
    "package.json": MODULE,
    "app.js": APP,
    "value.js": 'import linked from "linked"; export const value = () => linked.n;',
  });
  symlinkSync(linked.path, folder.file("node_modules/linked"));
  await using server = await served(folder.file("app.js"), ["--watch"]);
  await using client = await connect(server.url);
  linked.write("n.json", "2");
  await until(async () => (await client.here()) === 2);
  linked.write("index.js", 'exports.n = require("./new.js");');
  await server.logged(/The reload failed/);
  linked.write("new.js", "module.exports = 3;");
  await until(async () => (await client.here()) === 3);
});
