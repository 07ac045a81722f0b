// Bun and Deno are not installed for the tests. Node stands in for each here, under its name.

import assert from "node:assert/strict";
import { test } from "node:test";
import { launch, project, served } from "../support/servers.js";

const APP = `import { command, defineApp } from "respack";
export default defineApp({ commands: { one: command().offload().run(() => 1) } });`;

for (const [runtime, advice] of [
  ["bun", /^Bun lacks the module hooks.*Serve an \.mjs file/],
  ["deno", /^Under Deno, offloaded commands need an \.mjs app/],
]) {
  test(`under ${runtime}, an app that cannot work is refused with advice, and the advice helps`, async () => {
    using folder = project({ "package.json": '{ "type": "module" }', "app.js": APP, "app.mjs": APP });
    const env = { NODE_OPTIONS: `--import data:text/javascript,process.versions.${runtime}='1'` };
    const { code, stderr } = await launch(folder.file("app.js"), ["--workers", "0"], { env }).ended;
    assert.equal(code, 1);
    assert.match(stderr, advice);
    await using _server = await served(folder.file("app.mjs"), ["--workers", "0"], { env });
  });
}
