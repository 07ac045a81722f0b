// The manual's TypeScript samples.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { PAGES, samplesOf } from "../support/samples.js";
import { DEMO, project, ROOT, run, served } from "../support/servers.js";

// These pages' samples need packages from the registry. test/package runs them.
const NEED_PACKAGES = ["docs/gateway.md"];
// These pages' samples need a project that is set up as the page says. test/interop/manual-tasks.test.ts runs them.
const NEED_SET_UP = ["docs/projects.md", "docs/command-line.md"];

// These pages' samples need other servers. test/interop/recipes.test.ts and test/package/tutorial.test.ts run them.
const NEED_SERVERS = ["docs/plugins.md", "docs/idempotency.md", "docs/tutorial.md"];

const ADDRESS = "127.0.0.1:7777";

// A sample's first line names its file. What a caller prints stands in a comment after the line that prints it.
for (const page of PAGES.filter((each) => samplesOf(each).some(({ language }) => language === "ts"))) {
  if ([...NEED_PACKAGES, ...NEED_SET_UP, ...NEED_SERVERS].includes(page)) continue;
  test(`the samples of ${page} type-check and run`, async () => {
    const samples = samplesOf(page)
      .filter(({ language }) => language === "ts")
      .map(({ code }) => [/^\/\/ (\S+)/.exec(code)[1], code]);
    using folder = project({ ...Object.fromEntries(samples), "package.json": '{ "type": "module" }' });
    const node = (...args) => run(process.execPath, args, { cwd: folder.path });
    const names = samples.map(([name]) => name);
    const app = names.includes("app.ts") ? folder.file("app.ts") : DEMO;
    const needsServer = app !== DEMO || samples.some(([, code]) => code.includes(ADDRESS));
    await using server = needsServer ? await served(app) : undefined;
    for (const [name, code] of samples) folder.write(name, code.replaceAll(ADDRESS, `127.0.0.1:${server?.port}`));
    const flags =
      "--strict --module nodenext --target es2022 --lib es2023,esnext.disposable --types node --skipLibCheck".split(
        " ",
      );
    assert.equal((await node(join(ROOT, "node_modules/typescript/bin/tsc"), ...flags, ...names)).stdout, "");
    for (const [name, code] of samples) {
      const { code: exit, stdout, stderr } = await node(name.replace(/ts$/, "js"));
      assert.equal(exit, 0, stdout + stderr);
      if (!name.includes(".test."))
        assert.equal(stdout, [...code.matchAll(/console\.log.*\/\/ (.*)/g)].map(([, shown]) => `${shown}\n`).join(""));
    }
  });
}
