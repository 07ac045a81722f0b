// Writes dist/cjs, for a `require()` that cannot load ES modules: Jest's, and that of Node before 20.19 and 22.12.
// Jest must run respack in the test's own realm, or a schema there would not know our dates for dates.

import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { buildSync } from "esbuild";

const dist = process.argv[2];
// These run only as a program, a process or a thread of their own, which is always an ES module.
const PROGRAMS = /^(cli|gateway|cjs)\/|worker-main|thread\.js$|compiler\/(?!compiler|jobs)/;
const files = readdirSync(dist, { recursive: true }).filter(
  (name) => name.endsWith(".js") && (!PROGRAMS.test(name.replaceAll(sep, "/")) || name.endsWith("offload-thread.js")),
);
// A file's URL is that of its ES module, so that workers and threads are started from those.
const ownUrl = 'require("node:url").pathToFileURL(__filename).href.replace(/^(.*\\/dist)\\/cjs\\//, "$1/")';

const { outputFiles } = buildSync({
  entryPoints: files.map((name) => join(dist, name)),
  outdir: join(dist, "cjs"),
  outbase: dist,
  format: "cjs",
  platform: "node",
  define: { "import.meta.url": "importMetaUrl" },
  supported: { "dynamic-import": false },
  write: false,
});
for (const { path, text } of outputFiles) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(
    path,
    `"use strict";${text.includes("importMetaUrl") ? `const importMetaUrl = ${ownUrl};` : ""}\n${text}`,
  );
}
writeFileSync(join(dist, "cjs/package.json"), '{ "type": "commonjs" }\n');
