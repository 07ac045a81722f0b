// What is loaded around an app, and what happens when its files change.

import assert from "node:assert/strict";
import { cpSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect } from "respack/client";
import { WebSocket } from "ws";
import { resolveSettings } from "#dist/server/settings/settings";
import { APP, tsconfig } from "../support/loading.js";
import { freePort, launch, Program, project, ROOT, scrape, served, soon, until } from "../support/servers.js";

const MODULE = '{ "type": "module" }';

test("--env-file and --import come before the app, in a thread too, and a hook on require() sees the app's imports", async (t) => {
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
    "tsconfig.json": tsconfig({ paths: { "@/*": ["./lib/*"] } }),
    "lib/a.ts": "export const a = 1;",
    "b.js": "export const b = 1;",
    "c.cjs": "module.exports = 1;",
    "d.json": "1",
    "app.ts": APP,
    "value.ts": `import { a } from "@/a"; import { b } from "./b.js"; import c from "./c.cjs"; import d from "./d.json";
      import { query } from "driver"; import { hostname } from "node:os";
      const seen = [...order, process.env.SECOND, process.env.THIRD, query(), hostname()];
      export const value = () => ({ seen, loaded: [a, b, c, d] });`,
  });
  const flags = ["--env-file", ".env", "--env-file=.env.local", "--expose-errors"];
  await using server = await served("app.ts", flags, { cwd: folder.path, env: { THIRD: "set" } });
  await using client = await connect(server.url);
  await t.test("a thread loads what its worker loaded, after the files have changed or gone", async () => {
    for (const name of ["tsconfig.json", "value.ts", "b.js", "c.cjs", "d.json"]) folder.write(name, "{ broken");
    for (const name of ["lib", "app.ts"]) rmSync(folder.file(name), { recursive: true });
    assert.deepEqual((await client.there()).loaded, [1, 1, 1, 1]);
  });
  assert.deepEqual((await client.there()).seen, ["file", "last", "local", "set", "patched", "patched"]);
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

test("--watch follows a linked package's files, and recovers when a missing package is installed", async () => {
  using linked = project({
    "package.json": '{ "main": "index.js" }',
    "index.js": 'exports.n = require("./n.json");',
    "n.json": "1",
  });
  using folder = project({
    "package.json": MODULE,
    "app.js": APP,
    "value.js": 'import linked from "linked"; export const value = () => linked.n;',
    ".env": "N=0",
  });
  symlinkSync(linked.path, folder.file("node_modules/linked"));
  await using server = await served(folder.file("app.js"), ["--watch", "--env-file", folder.file(".env")]);
  await using client = await connect(server.url);
  linked.write("n.json", "2");
  await until(async () => (await client.here()) === 2);
  linked.write("index.js", 'exports.n = require("late");');
  await server.logged(/The reload failed/);
  linked.write("node_modules/late/index.js", "module.exports = 3 + Number(process.env.N);");
  await until(async () => (await client.here()) === 3).catch((error) => assert.fail(`${error}\n${server.stdout}`));
  folder.write(".env", "N=1");
  await until(async () => (await client.here()) === 4);
});

test("a preloaded module that exits on beforeExit, as a profiler's does, does not end the server", async () => {
  using folder = project({
    "preload.cjs": 'process.once("beforeExit", () => process.exit());',
    "app.mts": `import { command, defineApp } from "respack";
      export default defineApp({ commands: { one: command().offload().run((): number => 1) } });`,
  });
  const preload = folder.file("preload.cjs");
  for (const [workers, NODE_OPTIONS] of [
    ["0", `-r ${preload}`],
    ["1", `-r ${preload} --import ${preload}`],
  ]) {
    await using server = await served(folder.file("app.mts"), ["--workers", workers], { env: { NODE_OPTIONS } });
    await using client = await connect(server.url);
    assert.equal(await client.one(), 1);
  }
});

test("--inspect leads to the worker, also after a reload, and a worker at a breakpoint is not stuck", async () => {
  using folder = project({
    "app.mjs": `import { command, defineApp } from "respack";
      export default defineApp({ commands: { pid: command().run(() => { debugger; return process.pid; }) } });`,
  });
  const at = `127.0.0.1:${await freePort()}`;
  await using server = await served(folder.file("app.mjs"), ["--stuck-timeout", "100ms"], {
    env: { NODE_OPTIONS: `--inspect=${at}` },
  });
  await using client = await connect(server.url);
  server.child.kill("SIGHUP");
  await server.logged(/^Reloaded/);
  const [target] = await until(() =>
    fetch(`http://${at}/json`).then(
      (reply) => reply.json(),
      () => false,
    ),
  );
  const heard = [];
  const socket = new WebSocket(target.webSocketDebuggerUrl).on("message", (data) =>
    heard.push(String(data).slice(0, 60)),
  );
  socket.on("open", () => socket.send('{"id":1,"method":"Debugger.enable"}'));
  // The worker says in its next report that it can be inspected.
  await Promise.all([until(() => heard.some((text) => text.includes("debuggerId"))), delay(1100)]);
  const pid = client.pid();
  await until(() => heard.some((text) => text.includes("Debugger.paused")));
  await delay(1800);
  socket.close();
  assert.deepEqual([await pid], server.children());
});

test("a reload runs the release that a link names now, with its own respack, and a compiler that has gone is an error at once", async () => {
  using folder = project();
  const release = (n) => {
    folder.write(
      `${n}/app.mjs`,
      `import { command, defineApp } from "respack"; export default defineApp({ commands: { n: command().run(() => ${n}) } });`,
    );
    const filter = (path) => !/\.d\.ts$|\/(cjs|gateway)$/.test(path);
    for (const name of ["dist", "package.json"])
      cpSync(ROOT + name, folder.file(`${n}/node_modules/respack/${name}`), { recursive: true, filter });
    symlinkSync(`${ROOT}node_modules`, folder.file(`${n}/node_modules/respack/node_modules`));
    symlinkSync(String(n), folder.file("next"));
    renameSync(folder.file("next"), folder.file("current"));
  };
  release(1);
  const words = "node_modules/respack/dist/cli/main.js serve --workers 1 --port 0 --metrics-port 0".split(" ");
  const cwd = folder.file("current");
  await using server = await new Program(process.execPath, words, { cwd, env: { PWD: cwd } }).ready();
  await using client = await connect(server.url);
  for (const n of [2, 3]) {
    release(n);
    server.child.kill("SIGHUP");
    await server.logged(/^Reloaded/, n - 1);
    rmSync(folder.file(String(n - 1)), { recursive: true });
    assert.deepEqual([await client.n(), (await scrape(server)).respack_workers], [n, 1]);
  }
  rmSync(folder.file("3/node_modules/respack/dist/workers/loading/compiler/thread.js"));
  folder.write("3/other.ts", "export default 1;");
  const { stderr } = await soon(new Program(process.execPath, [...words, "other.ts", "--workers", "0"], { cwd }).ended);
  assert.match(stderr, /The compiler cannot start/);
});
