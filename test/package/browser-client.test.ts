// The manual's typed client for browsers, line by line. It installs from the npm registry.

import assert from "node:assert/strict";
import { test } from "node:test";
import { gateway } from "../support/gateways.js";
import { samplesOf } from "../support/samples.js";
import { project, run, served } from "../support/servers.js";

test("a client that is generated from /openapi.json type-checks and calls, and a wrong call does not type-check", async () => {
  const samples = samplesOf("docs/gateway.md");
  const [app, page] = samples.filter(({ language }) => language === "ts").map(({ code }) => code);
  const { code: commands } = samples.find(({ heading, language }) => heading === "A typed client" && language === "sh");
  using back = project({ "app.ts": app, "package.json": '{ "type": "module" }' });
  await using server = await served(back.file("app.ts"));
  await using door = await gateway(server);
  const atGateway = (text) => text.replaceAll("8000", door.port);
  using front = project({
    "package.json": '{ "type": "module" }',
    "page.ts": atGateway(page),
    "wrong.ts": page.replace("{ id: 1 }", '{ id: "1" }').replace("data?.sku", "data?.name"),
  });
  const shell = (line) => run("sh", ["-ec", line], { cwd: front.path });
  const installed = await shell(`rm -r node_modules\n${atGateway(commands)}`);
  assert.equal(installed.code, 0, installed.stdout + installed.stderr);
  const checked = await shell("npx --no -- tsc --strict --module nodenext --target es2022 page.ts wrong.ts");
  assert.deepEqual(checked.stdout.match(/^\w+\.ts(?=\()/gm), ["wrong.ts", "wrong.ts"], checked.stdout);
  assert.equal((await shell("node page.js")).stdout, "tea\n404 NOT_FOUND\n");
});
