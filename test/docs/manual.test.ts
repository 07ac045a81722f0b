// That the manual says what the code does.

import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { FLAGS as GATEWAY_FLAGS } from "#dist/cli/commands/gateway";
import { parseConfig } from "#dist/gateway/config/config";
import { CLIENT_CODES, RUNTIME_CODES } from "#dist/protocol/errors";
import { BUILTINS } from "#dist/server/builtins/index";
import { REASONS } from "#dist/server/runtime/counters";
import { flagOf, SETTINGS } from "#dist/server/settings/settings";
import { samplesOf } from "../support/samples.js";
import { DEMO, project, ROOT, run, served } from "../support/servers.js";

const read = (page) => readFileSync(join(ROOT, page), "utf8");
const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  "SECURITY.md",
  ...readdirSync(join(ROOT, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

test("every flag is listed once, with its default", () => {
  const rows = [
    ...(read("docs/command-line.md") + read("docs/limits.md")).matchAll(/^\| `(--[\w-]+)` \| (?:`(.*?)` )?\|/gm),
  ];
  assert.deepEqual(
    rows.map(([, flag, initial]) => [flag, initial]).sort(),
    Object.entries(SETTINGS)
      .map(([name, { initial }]) => [flagOf(name), initial])
      .sort(),
  );
});

test("the gateway's flags are listed with their defaults, and its sample configuration can be read", () => {
  const page = read("docs/gateway.md");
  const rows = [...page.matchAll(/^\| `(--[\w-]+)` \| (?:`(.*?)` )?\|/gm)].map(([, flag, initial]) => [flag, initial]);
  assert.deepEqual(
    rows,
    Object.entries(GATEWAY_FLAGS).map(([name, { initial }]) => [flagOf(name), initial]),
  );
  const [{ code }] = samplesOf("docs/gateway.md").filter(({ language }) => language === "jsonc");
  assert.equal(parseConfig(Buffer.from(code), "sample").namespaces.get("").rules.size, 2);
});

test("every error code, built-in and reason for a refusal is documented", () => {
  const protocol = read("docs/protocol.md");
  const rows = [...protocol.matchAll(/^\| `([A-Z_]+)[^|]*\| (did not run|may have run|ran|) ?\|/gm)].filter(
    ([, code]) => code !== "APP_CODE",
  );
  assert.deepEqual(rows.map(([, code]) => code).sort(), Object.keys(RUNTIME_CODES).sort());
  for (const [, code, ran] of rows) if (ran !== "") assert.equal(ran !== "did not run", RUNTIME_CODES[code], code);
  assert.deepEqual(
    BUILTINS.map(({ name }) => name).filter(
      (name) => !protocol.includes(`\`${name}\``) && !protocol.includes(`\`${name} `),
    ),
    [],
  );
  assert.deepEqual(
    Object.keys(CLIENT_CODES).filter((code) => !read("docs/client.md").includes(code)),
    [],
  );
  assert.deepEqual(
    REASONS.filter(
      (reason) => !(reason.toUpperCase() in RUNTIME_CODES) && !read("docs/metrics.md").includes(`\`${reason}\``),
    ),
    [],
  );
});

test("every link leads somewhere, and the README lists every page", () => {
  for (const page of PAGES) {
    for (const [, path, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)) {
      const target = path === "" ? page : join(dirname(page), path);
      assert.ok(existsSync(join(ROOT, target)), `${page}: ${path}`);
      if (anchor)
        assert.match(read(target), new RegExp(`^#+ ${anchor.replaceAll("-", ",?[ -]")}$`, "im"), `${page}: ${anchor}`);
    }
    assert.ok(page === "README.md" || read("README.md").includes(`](${page})`), page);
  }
});

test("no TypeScript sample escapes its test by the name of its language", () => {
  const languages = PAGES.flatMap(samplesOf).map(({ language }) => language);
  assert.deepEqual(
    new Set(languages.filter((language) => /^([cm]?tsx?|typescript)$/i.test(language))),
    new Set(["ts"]),
  );
});

// These pages' samples need packages from the registry. test/package runs them.
const NEED_PACKAGES = ["docs/browsers.md"];
// These pages' samples need a project that is set up as the page says. test/interop/manual-tasks.test.ts runs them.
const NEED_SET_UP = ["docs/building.md", "docs/configuration.md", "docs/embedding.md", "docs/monorepo.md"];

const ADDRESS = "127.0.0.1:7777";

// A sample's first line names its file. What a caller prints stands in a comment after the line that prints it.
for (const page of PAGES.filter((each) => samplesOf(each).some(({ language }) => language === "ts"))) {
  if (NEED_PACKAGES.includes(page) || NEED_SET_UP.includes(page)) continue;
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

test("each ratio in the README is one that the benchmarks give, and do not mark as noisy", () => {
  const steady = [...read("docs/benchmarks.md").matchAll(/\| ([\d.]+) \([\d.]+–[\d.]+\) (?=\|)/g)].map(
    ([, ratio]) => ratio,
  );
  const quoted = [...read("README.md").matchAll(/\| ([\d.]+) (?=\|)/g)].map(([, ratio]) => ratio);
  assert.ok(quoted.length > 5);
  assert.deepEqual(
    quoted.filter((ratio) => !steady.includes(ratio)),
    [],
  );
});
