// That each folder imports only what docs/architecture.md allows it, and that no files import each other in a cycle.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { builtinModules } from "node:module";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { ROOT } from "../support/servers.js";

const read = (file) => readFileSync(join(ROOT, file), "utf8");
const { exports, dependencies, peerDependencies } = JSON.parse(read("package.json"));

const LIBRARY = ["protocol", "schemas", "contract", "server", "workers", "client", "gateway"];
const MAY_IMPORT = {
  protocol: [],
  schemas: ["protocol"],
  contract: ["schemas", "protocol", "types from server"],
  server: ["contract", "schemas", "protocol"],
  workers: ["server", "protocol"],
  client: ["contract", "schemas", "protocol", "types from server"],
  gateway: ["client", "protocol"],
  cli: LIBRARY,
  testing: LIBRARY,
  otel: LIBRARY,
  idempotency: ["server", "protocol"],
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
  if (folder === "protocol") return ["node:buffer", "node:crypto", "node:net", "node:util"].includes(from);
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

/** The imports among the project's own files, types included, as pairs of paths. */
const edgesOf = (folder) =>
  importsOf(folder)
    .filter(({ from }) => from.startsWith("."))
    .map(({ file, from }) => [file, join(dirname(file), from).replace(/\.js$/, ".ts")]);

const ARCHITECTURE = read("docs/architecture.md");

test("each part of server/ imports only the layers that docs/architecture.md lists before it", () => {
  const table = ARCHITECTURE.split("## The layers of `server/`")[1].split("\n## ")[0];
  const layers = [...table.matchAll(/^\| `([\w.-]+)\/?` \|/gm)].map(([, name]) => name);
  assert.deepEqual([...layers].sort(), readdirSync(join(ROOT, "server")).sort());
  const layerOf = (file) => layers.indexOf(file.split("/")[1]);
  const inside = edgesOf("server").filter(([, target]) => target.startsWith("server/"));
  assert.ok(inside.length > 100);
  assert.deepEqual(
    inside.filter(([file, target]) => layerOf(target) > layerOf(file)),
    [],
  );
});

test("no files import each other in a cycle, even for types", () => {
  const imports = new Map();
  for (const [file, target] of Object.keys(MAY_IMPORT).flatMap(edgesOf)) {
    imports.set(file, [...(imports.get(file) ?? []), target]);
  }
  assert.ok(imports.size > 100);
  const cleared = new Set();
  const visit = (file, path) => {
    if (cleared.has(file)) return;
    assert.ok(!path.includes(file), `a cycle: ${[...path.slice(path.indexOf(file)), file].join(" -> ")}`);
    for (const target of imports.get(file) ?? []) visit(target, [...path, file]);
    cleared.add(file);
  };
  for (const file of imports.keys()) visit(file, []);
});

test("every function that docs/architecture.md names is in the file that it names", () => {
  const steps = [...ARCHITECTURE.matchAll(/`([\w/-]+\.ts)`: ((?:`\w+`(?:, | and )?)+)/g)];
  assert.ok(steps.length >= 15);
  for (const [, file, names] of steps) {
    const code = read(file.startsWith("protocol/") ? file : join("server", file));
    for (const [, name] of names.matchAll(/`(\w+)`/g)) {
      assert.match(
        code,
        new RegExp(`^ *(export |private |async |function |const )*${name}(<.*>)?( =|:|\\()`, "m"),
        file,
      );
    }
  }
});
