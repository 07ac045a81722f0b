// The package as users get it, in projects outside the checkout. It installs from the npm registry.

import assert from "node:assert/strict";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { after, before, describe, test } from "node:test";
import { pathToFileURL } from "node:url";
import { Program, ROOT, respack, run, scrape, until } from "../support/servers.js";

const { exports } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
const scratch = mkdtempSync(join(tmpdir(), "respack-package-"));
after(() => rmSync(scratch, { recursive: true, force: true }));

/** Runs a program that must succeed, and gives its output. */
async function ok(cwd, command, ...args) {
  const { code, stdout, stderr } = await run(command, args, { cwd });
  assert.equal(code, 0, `${command} ${args.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

let packed: Promise<string>;
function tarball() {
  packed ??= ok(ROOT, "npm", "pack", "--pack-destination", scratch).then((name) =>
    join(scratch, name.trim().split("\n").at(-1)),
  );
  return packed;
}

/** A repository of the working tree, so that what is tested need not be committed. */
async function gitUrl() {
  const copy = join(scratch, "repository");
  cpSync(ROOT, copy, {
    recursive: true,
    filter: (path) => ![".git", "node_modules", "results"].includes(basename(path)),
  });
  await ok(copy, "git", "init");
  await ok(copy, "git", "add", ".");
  await ok(
    copy,
    "git",
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.invalid",
    "commit",
    "--no-gpg-sign",
    "-m",
    "test",
  );
  return `git+${pathToFileURL(copy)}`;
}

async function projectWith(name, ...install) {
  const folder = join(scratch, name);
  mkdirSync(folder);
  await ok(folder, "npm", "init", "-y");
  await ok(folder, "npm", "install", "--no-audit", "--no-fund", ...install);
  return folder;
}

// With --no, npx fetches nothing that the project lacks.
const npx = (folder, ...args) => ok(folder, "npx", "--no", "--", ...args);

async function starterWorks(folder, ts) {
  await npx(folder, "respack", "init");
  await npx(folder, "tsc");
  assert.match(await ok(folder, "npm", "test"), /pass 2\n. fail 0/);
  const flags = ["--workers", "2", "--port", "0", "--metrics-port", "0"];
  const server = new Program("npx", ["--no", "respack", "serve", `app.${ts}`, ...flags], {
    cwd: folder,
    detached: true,
  });
  try {
    await server.ready();
    const called = await run("npx", ["--no", "tsx", `caller.${ts}`], { cwd: folder, env: { RESPACK_URL: server.url } });
    assert.equal(called.stdout, "3\n", called.stderr);
    await until(async () => (await scrape(server))['respack_calls_total{command="add",outcome="ok"}'] === 1);
    assert.equal((await scrape(server)).respack_workers, 2);
  } finally {
    // As Ctrl-C does, to npx and the server alike.
    process.kill(-server.pid, "SIGINT");
    await server.ended;
  }
}

test("from a git URL, the starter type-checks, passes its test, is served and is called", async () => {
  await starterWorks(await projectWith("from-git", await gitUrl()), "ts");
});

test("in a CommonJS project the starter works too, and the code that was there still runs", async () => {
  const folder = await projectWith("commonjs", await tarball());
  writeFileSync(join(folder, "old.js"), 'console.log(typeof require("node:fs"));');
  await starterWorks(folder, "mts");
  assert.equal(await ok(folder, "node", "old.js"), "object\n");
});

test("tests that use testApp run under Jest, as CommonJS and as ES modules, and under Vitest", async () => {
  const folder = await projectWith("runners", await tarball(), "zod", "jest", "vitest");
  const body = `test("a call", async () => {
      const value = z.object({ at: z.date(), bytes: z.instanceof(Uint8Array), tags: z.set(z.string()) });
      const echo = command().arg("value", value).offload().run(({ value }) => ({ ...value, born: statSync(".").mtime }));
      const fail = command().run(async () => { throw new RpcError("GONE", "gone"); });
      const t = await testApp(defineApp({ commands: { echo, fail } }));
      const got = await t.client.echo({ at: new Date(5), bytes: Buffer.from("a"), tags: structuredClone(new Set(["x"])) });
      expect([got.at, got.tags, got.born instanceof Date]).toStrictEqual([new Date(5), ["x"], true]);
      await expect(t.client.fail()).rejects.toMatchObject({ code: "GONE" });
      await t.close();
    });`;
  const imports = {
    "command, defineApp, RpcError": "respack",
    testApp: "respack/testing",
    z: "zod",
    statSync: "node:fs",
  };
  const write = (name, line) => writeFileSync(join(folder, name), Object.entries(imports).map(line).join("") + body);
  write("a.test.js", ([names, from]) => `const { ${names} } = require("${from}");`);
  write("b.test.mjs", ([names, from]) => `import { ${names} } from "${from}";`);
  await npx(folder, "jest", "a.test.js");
  await ok(
    folder,
    "node",
    "--experimental-vm-modules",
    "node_modules/jest/bin/jest.js",
    "--testMatch",
    "**/b.test.mjs",
  );
  await npx(folder, "vitest", "run", "--globals", "b.test.mjs");
});

test("under Yarn's Plug'n'Play and under pnpm, a TypeScript app is served, with its offloaded commands", async () => {
  const tools = await projectWith("managers", "@yarnpkg/cli-dist@4", "pnpm@10");
  const registry = (await ok(tools, "npm", "config", "get", "registry")).trim();
  const env = {
    YARN_GLOBAL_FOLDER: join(scratch, "yarn-cache"),
    YARN_ENABLE_TELEMETRY: "0",
    YARN_ENABLE_IMMUTABLE_INSTALLS: "false",
    YARN_NPM_REGISTRY_SERVER: registry,
    YARN_UNSAFE_HTTP_WHITELIST: new URL(registry).hostname,
  };
  for (const name of ["yarn", "pnpm"]) {
    const [cwd, manager] = [join(scratch, name), join(tools, "node_modules/.bin", name)];
    mkdirSync(cwd);
    writeFileSync(join(cwd, "package.json"), JSON.stringify({ dependencies: { respack: `file:${await tarball()}` } }));
    writeFileSync(join(cwd, "yarn.lock"), "");
    writeFileSync(
      join(cwd, "app.ts"),
      'import { command, defineApp } from "respack"; export default defineApp({ commands: { one: command().offload().run((): number => 1) } });',
    );
    const installed = await run(manager, ["install"], { cwd, env });
    assert.equal(installed.code, 0, installed.stdout + installed.stderr);
    const server = new Program(manager, ["exec", "respack", "serve", "--workers", "1", "--port", "0", "--no-metrics"], {
      cwd,
      env,
      detached: true,
    });
    try {
      await server.ready();
      assert.equal((await respack(["call", "one", "--url", server.url])).stdout, "1\n", server.stdout);
    } finally {
      process.kill(-server.pid, "SIGINT");
      await server.ended;
    }
  }
});

test("publint and arethetypeswrong find nothing", async () => {
  await npx(ROOT, "publint", "run", await tarball(), "--strict");
  // The ES modules and their CommonJS copies share one set of declarations, so that their types are the same types.
  await npx(ROOT, "attw", await tarball(), "--ignore-rules", "false-esm");
});

describe("from the tarball, with no install script", () => {
  let folder = "";
  before(async () => {
    folder = await projectWith("from-tarball", "--ignore-scripts", await tarball());
  });
  const node = (...args) => ok(folder, "node", ...args);

  test("no dependency has an install script, and the size is as the README says", () => {
    assert.doesNotMatch(readFileSync(join(folder, "package-lock.json"), "utf8"), /hasInstallScript/);
    const modules = join(folder, "node_modules");
    const files = readdirSync(modules, { recursive: true }).map((name) => statSync(join(modules, name)));
    const size = files.reduce((sum, file) => sum + (file.isFile() ? file.size : 0), 0) / 1e6;
    const stated = Number(/(\d+) MB\s+installed/.exec(readFileSync(join(ROOT, "README.md"), "utf8"))[1]);
    // Dependencies change within their ranges.
    assert.ok(size > stated * 0.7 && size < stated * 1.3, `${size} MB`);
  });

  test("with no app, respack serve says how to get one", async () => {
    const { code, stderr } = await run("npx", ["--no", "respack", "serve"], { cwd: folder });
    assert.deepEqual([code, /`respack init` writes one/.test(stderr)], [1, true]);
  });

  test("the starter type-checks, passes its test, is served and is called", () => starterWorks(folder, "ts"));

  test("a project that emits declarations can export its commands, its app and its client", async () => {
    cpSync(join(ROOT, "test/fixtures/exported.ts"), join(folder, "exported.ts"));
    await npx(folder, "tsc", "--declaration", "--noEmit", "false", "--outDir", "out", "--skipLibCheck", "false");
  });

  test("each entry point can be imported and required", async () => {
    const names = Object.keys(exports)
      .filter((name) => name !== "./package.json")
      .map((name) => join("respack", name));
    for (const name of names) {
      const imported = await node(
        "--input-type=module",
        "-e",
        `console.log(Object.keys(await import("${name}")).join())`,
      );
      assert.match(imported, /\w/);
      assert.equal(await node("--input-type=commonjs", "-p", `Object.keys(require("${name}")).join()`), imported);
    }
  });

  test("the client loads nothing of the server, and the server nothing of the gateway", async () => {
    writeFileSync(
      join(folder, "tell.mjs"),
      `import { writeSync } from "node:fs";
      export const load = (url, context, next) => (writeSync(1, url + "\\n"), next(url, context));`,
    );
    const loadedBy = async (name) => {
      const code = `(await import("node:module")).register("./tell.mjs", import.meta.url); await import("${name}");`;
      const parts = (await node("--input-type=module", "-e", code)).matchAll(
        /node_modules\/(respack\/dist\/\w+|[^/]+)/g,
      );
      return [...new Set([...parts].map(([, part]) => basename(part)))].sort();
    };
    assert.deepEqual(await loadedBy("respack/client"), ["client", "protocol"]);
    const server = await loadedBy("respack");
    assert.deepEqual(
      ["server", "gateway", "ws", "jsonc-parser"].filter((part) => server.includes(part)),
      ["server"],
    );
  });
});
