// That the manual says what the code does.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { FLAGS as GATEWAY_FLAGS } from "#dist/cli/commands/gateway";
import { parseConfig } from "#dist/gateway/config/config";
import { CLIENT_CODES, RUNTIME_CODES } from "#dist/protocol/errors";
import { BUILTINS } from "#dist/server/builtins/index";
import { REASONS } from "#dist/server/runtime/counters";
import { flagOf, SETTINGS } from "#dist/server/settings/settings";
import { PAGES, samplesOf } from "../support/samples.js";
import { ROOT } from "../support/servers.js";

const read = (page) => readFileSync(join(ROOT, page), "utf8");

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
      (reason) => !(reason.toUpperCase() in RUNTIME_CODES) && !read("docs/monitoring.md").includes(`\`${reason}\``),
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
