// The manual's TypeScript samples.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { connect } from "respack/client";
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
    assert.deepEqual(names, [...new Set(names)], "two samples have the same file name");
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

/** Serves the app that a page shows as the file `name`. What the app calls at the manual's address is `upstream`. */
async function servedSample(folder, page, name, upstream) {
  const { code } = samplesOf(page).find((sample) => sample.code.startsWith(`// ${name}\n`));
  folder.write(name, code.replaceAll(ADDRESS, `127.0.0.1:${upstream?.port}`));
  return served(folder.file(name), [], { env: { APP_PASSWORD: "secret" } });
}

test("the guide's app finds books, and knows who has logged in", async () => {
  using folder = project({ "package.json": '{ "type": "module" }' });
  await using server = await servedSample(folder, "docs/guide.md", "app.ts");
  await using guest = await connect(server.url);
  assert.equal(await guest.books.find(1), "Dune");
  await assert.rejects(guest.books.find(2), { code: "NOT_FOUND", data: { id: 2 } });
  await assert.rejects(guest.whoami(), { code: "PERMISSION_DENIED" });
  await using ann = await connect(server.url, { username: "ann", password: "secret" });
  assert.equal(await ann.whoami(), "ann (en)");
});

test("the second service of docs/client.md passes on the first one's result, error and outage", async () => {
  using folder = project({ "package.json": '{ "type": "module" }' });
  await using prices = await servedSample(folder, "docs/client.md", "app.ts");
  await using orders = await servedSample(folder, "docs/client.md", "orders.ts", prices);
  await using client = await connect(orders.url);
  assert.equal(await client.quote("tea", 2), 8);
  await assert.rejects(client.quote("coffee", 2), { code: "NOT_FOUND", data: { sku: "coffee" } });
  await prices.stop();
  await assert.rejects(client.quote("tea", 2), { code: "DEPENDENCY_FAILED" });
});
