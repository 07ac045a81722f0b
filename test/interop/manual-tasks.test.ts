// That the manual's tasks work, each in a project that is set up from its own section's samples and commands.

import assert from "node:assert/strict";
import { mkdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { connect } from "respack/client";
import { samplesOf } from "../support/samples.js";
import { freePort, launch, Program, project, ROOT, respack, run, served } from "../support/servers.js";

/** Each task's page, and the heading that its samples stand under. */
const TASKS = {
  building: ["docs/projects.md", "Building"],
  monorepo: ["docs/projects.md", "A monorepo"],
  embedding: ["docs/projects.md", "Serving from your own program"],
  configuration: ["docs/command-line.md", "Configuration"],
};

function blocksOf(task, wanted) {
  const [page, section] = TASKS[task];
  return samplesOf(page)
    .filter(({ heading, language }) => heading === section && language === wanted)
    .map(({ code }) => code);
}

/** A project with the task's TypeScript samples. `jsonFiles` names the task's JSON samples, in their order. */
function projectOf(task, jsonFiles = []) {
  const json = blocksOf(task, "json");
  assert.equal(json.length, jsonFiles.length);
  return project({
    "package.json": '{ "type": "module" }',
    ...Object.fromEntries(blocksOf(task, "ts").map((code) => [/^\/\/ (\S+)/.exec(code)[1], code])),
    ...Object.fromEntries(jsonFiles.map((name, place) => [name, json[place]])),
  });
}

function link(folder, name, target) {
  const path = folder.file(`node_modules/${name}`);
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(target, path);
}

/** Runs one of the repository's own tools in the folder, and gives what it printed. */
async function tool(folder, name, ...args) {
  const { code, stdout, stderr } = await run(join(ROOT, "node_modules/.bin", name), args, { cwd: folder.path });
  assert.equal(code, 0, stdout + stderr);
  return stdout;
}

const TSC_FLAGS = "--strict --module nodenext --target es2022 --types node --skipLibCheck".split(" ");

/** The arguments of the esbuild command in docs/projects.md, for another entry point. */
const esbuildArgs = (entry) => [
  entry,
  .../^npx esbuild \S+ (.*)/m.exec(blocksOf("building", "sh").join(""))[1].split(" "),
];

function monorepo() {
  const packages = ["schemas", "orders", "web"];
  const manifests = packages.map((name) => `packages/${name}/package.json`);
  const folder = projectOf("monorepo", ["package.json", "tsconfig.json", ...manifests]);
  // These are the links that npm makes for a workspace.
  for (const name of packages) link(folder, `@shop/${name}`, folder.file(`packages/${name}`));
  return folder;
}

test("every TypeScript sample of these pages belongs to a task", () => {
  const pages = new Set(Object.values(TASKS).map(([page]) => page));
  const samples = [...pages].flatMap(samplesOf).filter(({ language }) => language === "ts");
  assert.equal(Object.keys(TASKS).flatMap((task) => blocksOf(task, "ts")).length, samples.length);
});

test("a monorepo's caller needs only the service's type, and a saved schema reloads the service", async () => {
  using folder = monorepo();
  await tool(folder, "tsc");
  await using server = await served("packages/orders/src/app.ts", ["--watch"], { cwd: folder.path });
  const caller = "packages/web/src/main.ts";
  folder.write(caller, folder.read(caller).replace("7777", server.port));
  assert.equal(await tool(folder, "tsx", caller), "2 of tea\n");

  const schemas = "packages/schemas/src/index.ts";
  folder.write(schemas, folder.read(schemas).replace(".positive()", ".max(1)"));
  await server.logged(/Reloaded/);
  await using client = await connect(server.url);
  await assert.rejects(client.place({ sku: "tea", quantity: 2 }), { code: "VALIDATION_ERROR" });

  folder.write(caller, 'import "@shop/orders";');
  await assert.rejects(tool(folder, "tsx", caller), /ERR_PACKAGE_PATH_NOT_EXPORTED/);
});

test("a monorepo's bundled service needs no other package of the workspace", async () => {
  using folder = monorepo();
  await tool(folder, "esbuild", ...esbuildArgs("packages/orders/src/app.ts"));
  using deployed = project({ "package.json": '{ "type": "module" }', "app.js": folder.read("dist/app.js") });
  await using server = await served(deployed.file("app.js"));
  await using client = await connect(server.url);
  assert.equal(await client.place({ sku: "tea", quantity: 2 }), "2 of tea");
});

test("an environment file sets up the server and the app, and a missing variable stops the start", async () => {
  using folder = projectOf("configuration");
  folder.write(".env", blocksOf("configuration", "ini")[0]);
  await tool(folder, "tsc", ...TSC_FLAGS, "--noEmit", "app.ts");
  const greeting = async (env) => {
    await using server = await served("app.ts", ["--env-file", ".env"], { cwd: folder.path, env });
    return (await respack(["call", "greet", "Bo", "--url", server.url], { env: { RESPACK_PASSWORD: "sesame" } }))
      .stdout;
  };
  assert.equal(await greeting({}), '"Good morning, Bo."\n');
  assert.equal(await greeting({ GREETING: "Hi" }), '"Hi, Bo."\n');

  const { code, stderr } = await launch("app.ts", [], { cwd: folder.path }).ended;
  assert.equal(code, 1);
  assert.match(stderr, /startup hook failed.*APP_PASSWORD/s);
});

for (const [name, ...args] of [["tsc"], ["esbuild", ...esbuildArgs("src/app.ts")]]) {
  test(`an app that ${name} has built is served, and its stack traces show the source`, async () => {
    using folder = projectOf("building", ["tsconfig.json"]);
    folder.write("src/app.ts", folder.read("src/app.ts").replace("a + b", "a + b + ''.repeat(a).length"));
    await tool(folder, name, ...args);
    const env = { NODE_OPTIONS: "--enable-source-maps" };
    await using server = await served("dist/app.js", [], { cwd: folder.path, env });
    await using client = await connect(server.url);
    assert.equal(await client.add(1, 2), 3);
    await assert.rejects(client.add(-1, 2), { code: "UNEXPECTED_ERROR" });
    assert.match(JSON.stringify(await server.logged(/./, 2)), /src\/app\.ts:9/);
  });
}

// Workers cannot start from any bundle. The first and the last of these forms cannot even load the server's code.
const REQUIRE =
  '--banner:js=import { createRequire as made } from "node:module"; const require = made(import.meta.url);';
for (const [form, workers, ...flags] of [
  ["an ES module", 0, "--format=esm"],
  ["an ES module with require", 1, "--format=esm", REQUIRE],
  ["CommonJS", 0, "--format=cjs"],
]) {
  test(`serve() says what to do when respack is bundled into ${form}`, async () => {
    using folder = projectOf("building", ["tsconfig.json"]);
    folder.write(
      "main.js",
      `import { serve } from "respack"; serve("src/app.ts", { port: 0, metrics: false, workers: ${workers} });`,
    );
    const bundle = form === "CommonJS" ? "bundle.cjs" : "bundle.mjs";
    await tool(folder, "esbuild", "main.js", "--bundle", "--platform=node", ...flags, `--outfile=${bundle}`);
    const { stderr } = await run(process.execPath, [bundle], { cwd: folder.path });
    assert.ok(stderr.includes(`Error: ${blocksOf("building", "text")[0]}`), stderr);
  });
}

test("a caller may be bundled whole", async () => {
  using folder = projectOf("building", ["tsconfig.json"]);
  await using server = await served(folder.file("src/app.ts"));
  folder.write(
    "caller.js",
    `import { close, connect } from "respack/client";
    const client = await connect("${server.url}");
    console.log(await client.add(1, 2));
    await close(client);`,
  );
  await tool(folder, "esbuild", "caller.js", "--bundle", "--platform=node", "--format=esm", "--outfile=bundle.mjs");
  assert.equal((await run(process.execPath, [folder.file("bundle.mjs")])).stdout, "3\n");
});

test("Fastify and an embedded app share their resources, their log and their shutdown", async () => {
  using folder = projectOf("embedding");
  link(folder, "fastify", join(ROOT, "node_modules/fastify"));
  const httpPort = await freePort();
  folder.write("main.ts", folder.read("main.ts").replace("7777", "0").replace("3000", httpPort));
  await tool(folder, "tsc", ...TSC_FLAGS, "main.ts");
  await using program = new Program(process.execPath, ["main.js"], {
    cwd: folder.path,
    env: { RESPACK_METRICS_PORT: "0" },
  });
  const { url } = await program.logged(/respack is ready/);
  await program.logged(/Server listening/);
  await using client = await connect(url);
  await client.restock("tea", 5);
  assert.equal(await (await fetch(`http://127.0.0.1:${httpPort}/stock/tea`)).json(), 5);
  assert.equal((await program.logged(/Restocked/)).sku, "tea");
  assert.equal((await program.stop()).code, 0);
});
