import assert from "node:assert/strict";
import { chmodSync, existsSync, readdirSync, rmSync } from "node:fs";
import { test } from "node:test";
import { project, respack } from "../support/servers.js";

const init = (folder, ...args) => respack(["init", "--no-install", ...args], { cwd: folder.path });
const NPM_TEST = 'echo "Error: no test specified" && exit 1';

test("an empty project becomes an ES module with a test script, and its package.json keeps its layout", async () => {
  for (const [mark, indent, newline] of [
    ["", "  ", "\n"],
    ["\ufeff", "    ", "\r\n"],
    ["", "\t", "\n"],
  ]) {
    const text = (type, script) =>
      `${JSON.stringify({ name: "café", scripts: { test: script }, type }, null, indent)}\n`.replaceAll("\n", newline);
    using folder = project({ "package.json": mark + text("commonjs", NPM_TEST), "README.md": "", ".gitignore": "" });
    const { code, stdout } = await init(folder);
    assert.equal(code, 0);
    assert.match(
      stdout,
      /^Wrote app.ts, caller.ts, app.test.ts, tsconfig.json.\n\nNext:\n {2}npm install zod@\d+\n {2}npm install -D typescript@/,
    );
    assert.equal(folder.read("package.json"), text("module", "tsx --test app.test.ts"));
  }
});

test("a project with code of its own keeps its module type, test script, tsconfig, versions and package manager", async () => {
  const manifest = '{"scripts":{"test":"jest"},"dependencies":{"zod":"3"},"devDependencies":{"typescript":"5"}}';
  for (const own of ["index.js", "src/index.js", "clock.js", ".eslintrc.js"]) {
    using folder = project({ "package.json": manifest, [own]: "", "pnpm-lock.yaml": "" });
    assert.match(
      (await init(folder)).stdout,
      /Next:\n {2}pnpm add -D tsx@\d+ @types\/node@\d+\n {2}pnpm exec respack serve app.mts\n/,
      own,
    );
    assert.equal(folder.read("package.json"), manifest);
  }
  using folder = project({ "package.json": '{"type":"module"}', "tsconfig.json": "mine" });
  assert.match((await init(folder)).stdout, /^Wrote app.ts, caller.ts, app.test.ts\.\n/);
  assert.equal(folder.read("tsconfig.json"), "mine");
});

test("what stops init is named, and then nothing is written", async () => {
  for (const [files, message, ...args] of [
    [{ "package.json": "{}", "caller.ts": "mine" }, /Nothing was written, since this folder already has caller\.ts\./],
    [{}, /beside the package\.json of a project that has respack installed/],
    [{ "package.json": '{ "a": 1, }' }, /^package\.json cannot be read: .*position 10/],
    [{ "package.json": "null" }, /must hold an object/],
    [{ "package.json": '{ "scripts": [] }' }, /scripts must hold an object/],
    [{ "package.json": Buffer.from("\ufeff{}", "utf16le") }, /must be saved as UTF-8/],
    [{ "package.json": "{}" }, /takes no "elsewhere"/, "elsewhere"],
  ]) {
    using folder = project(files);
    const { code, stderr } = await init(folder, ...args);
    assert.match(stderr, message);
    assert.deepEqual([code, readdirSync(folder.path).sort()], [1, [...Object.keys(files), "node_modules"].sort()]);
  }
  using folder = project({ "package.json": "{}" });
  rmSync(folder.file("node_modules/respack"));
  assert.match((await init(folder)).stderr, /has respack installed/);
});

test("when the install fails, the files stay and the commands that are left are shown", async () => {
  using folder = project({ "package.json": "{}", ".bin/npm": "#!/bin/sh\nexit 1\n" });
  chmodSync(folder.file(".bin/npm"), 0o755);
  const { code, stdout, stderr } = await respack(["init"], { cwd: folder.path, env: { PATH: folder.file(".bin") } });
  assert.deepEqual([code, existsSync(folder.file("app.ts"))], [1, true]);
  assert.match(stderr, /npm failed/);
  assert.match(stdout, /Next:\n {2}npm install zod@/);
});

test("an installer that has added the packages, and then complains, has not failed", async () => {
  const pnpm = `#!/bin/sh\necho '{"devDependencies":{"zod":"4","typescript":"7","tsx":"4","@types/node":"24"}}' >package.json\nexit 1\n`;
  using folder = project({ "package.json": '{"dependencies":{"zod":"4"}}', "pnpm-lock.yaml": "", ".bin/pnpm": pnpm });
  chmodSync(folder.file(".bin/pnpm"), 0o755);
  const { code, stdout, stderr } = await respack(["init"], { cwd: folder.path, env: { PATH: folder.file(".bin") } });
  assert.deepEqual([code, stderr], [0, ""]);
  assert.match(stdout, /Next:\n {2}pnpm exec respack serve/);
});
