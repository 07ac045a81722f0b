// That each folder imports only what the table in docs/architecture.md allows it.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { builtinModules } from "node:module";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { ROOT } from "../support/servers.js";

const read = (file) => readFileSync(join(ROOT, file), "utf8");
const { exports, dependencies, peerDependencies } = JSON.parse(read("package.json"));

const LIBRARY = ["protocol", "server", "workers", "client", "gateway"];
const MAY_IMPORT = {
  protocol: [],
  server: ["protocol"],
  workers: ["server", "protocol"],
  client: ["protocol", "types from server"],
  gateway: ["client", "protocol"],
  cli: LIBRARY,
  testing: LIBRARY,
  otel: LIBRARY,
  examples: [],
  bench: [],
};

function importsOf(folder) {
  return readdirSync(join(ROOT, folder), { withFileTypes: true }).flatMap((entry) => {
    const file = join(folder, entry.name);
    if (entry.isDirectory()) return ["node_modules", "dist", "results"].includes(entry.name) ? [] : importsOf(file);
    if (!file.endsWith(".ts")) return [];
    // Without the text of templates, which may be code for users.
    const code = read(file).replace(/`[^`]*\nimport [^`]*`/g, "");
    const pattern = /^(?:import|export) (type )?(?:[^;"`=]*? from )?"(.*?)"|\bimport\("(.*?)"\)/gm;
    return [...code.matchAll(pattern)].map(([, types, fixed, dynamic]) => ({
      file,
      types,
      from: fixed ?? dynamic,
    }));
  });
}

function isAllowed(folder, { file, types, from }) {
  if (from.startsWith(".")) {
    const [target] = join(dirname(file), from).split("/");
    return (
      target === folder ||
      MAY_IMPORT[folder].includes(target) ||
      (types && MAY_IMPORT[folder].includes(`types from ${target}`))
    );
  }
  // It takes only the parsing of addresses from node:net.
  if (folder === "protocol") return ["node:buffer", "node:crypto", "node:net"].includes(from);
  if (folder === "examples" || folder === "bench")
    return !/^(#|respack\b)/.test(from) || from.replace("respack", ".") in exports;
  return builtinModules.includes(from.replace("node:", "")) || from in dependencies || from in peerDependencies;
}

for (const folder of Object.keys(MAY_IMPORT)) {
  test(`${folder}/ imports only what it may`, () => {
    const imports = importsOf(folder);
    assert.ok(imports.length > 0);
    assert.deepEqual(
      imports.filter((each) => !isAllowed(folder, each)),
      [],
    );
  });
}

test("every folder of the package has its rule", () => {
  const { include } = JSON.parse(read("tsconfig.json"));
  assert.deepEqual(
    include.filter((entry) => !(entry in MAY_IMPORT)),
    ["index.ts"],
  );
});
