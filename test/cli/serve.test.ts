import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "respack/client";
import { run as serveHere } from "#dist/cli/commands/serve";
import { resolveSettings } from "#dist/server/settings/settings";
import { readable } from "#dist/workers/log/logger";
import { LIGHT, launch, local, Program, project, respack, run, served } from "../support/servers.js";

const BODY = "defineApp({ commands: { twice: command().arg('n', z.int()).run(({ n }) => n * two) } })";
const ESM = `import { command, defineApp } from "respack"; import { z } from "zod"; import { EventEmitter } from "node:events"; import two from "./two.cjs"; new EventEmitter();`;
const CJS = `const { command, defineApp } = require("respack"); const { z } = require("zod"); const two = require("./two.cjs");`;
const APPS = {
  "app.ts": `${ESM} enum E { A } const unused: E = await Promise.resolve(E.A); export default ${BODY};`,
  "app.mts": `${ESM} export default ${BODY};`,
  "app.js": `${ESM} export default ${BODY};`,
  "app.mjs": `${ESM} export default ${BODY};`,
  "app.cjs": `${CJS} module.exports = ${BODY};`,
  "common.js": `${CJS} module.exports = ${BODY};`,
  "compiled.cjs": `${CJS} exports.__esModule = true; exports.default = ${BODY};`,
  "with space & ü/windows.ts": `\ufeff${ESM.replace("./two", "../two")}\r\nexport default ${BODY};\r\n`,
};

test("an app may be TypeScript or JavaScript, ESM or not", async () => {
  using folder = project({ ...APPS, "two.cjs": "module.exports = 2;", "package.json": "{}" });
  // A process has one loader, so each file needs its own. A worker loads by the same code.
  for (const file of Object.keys(APPS)) {
    await using server = await served(file, ["--workers", file === "app.ts" ? "1" : "0"], { cwd: folder.path });
    await using client = await connect(server.url);
    assert.equal(await client.twice(4), 8, file);
  }
});

function saysOnce(stderr, expected) {
  assert.match(stderr, expected);
  assert.equal(stderr.match(new RegExp(expected, `${expected.flags}g`)).length, 1);
  assert.doesNotMatch(stderr, /node_modules|node:internal|\/dist\//);
}

async function failsWith(program, expected) {
  const { code, stdout, stderr } = await program.ended;
  assert.deepEqual([code, stdout], [1, ""]);
  saysOnce(stderr, expected);
}

/** The program prints a SetupError's message and nothing else, and exits with 1. */
const refusedWith = (attempt, expected) =>
  assert.rejects(attempt, ({ name, message }) => {
    saysOnce(message, expected);
    return name === "SetupError";
  });

// `serveHere` reads this process's environment.
for (const name of Object.keys(process.env)) if (/^(npm_|RESPACK_)/.test(name)) delete process.env[name];
const FREE_PORTS = ["--port", "0", "--metrics-port", "0"];

test("a broken or missing app gives one clear message and a non-zero exit, however many workers there are", async () => {
  const head = 'import { command, defineApp } from "respack";\n';
  const cases = {
    "syntax.ts": ["export default (;", /cannot be loaded: .*Unexpected token.*syntax\.ts:1/s],
    "throws.ts": [`${head}throw new Error("no config");`, /cannot be loaded: no config\n +at .*throws\.ts:2/],
    "latin.ts": [Buffer.from('export default "grüße";', "latin1"), /latin\.ts is not UTF-8/],
    "imports.ts": ['import "no-such-package";', /Cannot find module 'no-such-package'/],
    "empty.mjs": ["export const app = 1;", /exports no app/],
    "mistake.mjs": [`${head}export default defineApp({ commands: { add: command() } });`, /add: has no handler/],
    "startup.mjs": [
      `${head}export default defineApp({ commands: {}, startup() { throw new Error("no database"); } });`,
      /startup hook failed: no database/,
    ],
    "prepare.mjs": [
      `${head}export default defineApp({ commands: {}, prepare: () => Promise.reject("locked") });`,
      /prepare hook failed: locked/,
    ],
  };
  using folder = project(Object.fromEntries(Object.entries(cases).map(([file, [source]]) => [file, source])));
  // One failure for each stage of a worker's start. The others are all failures to load.
  const inWorkers = ["throws.ts", "prepare.mjs", "startup.mjs"];
  for (const [file, [, expected]] of Object.entries(cases)) {
    if (inWorkers.includes(file)) await failsWith(launch(file, ["--workers", "2"], { cwd: folder.path }), expected);
    else
      await refusedWith(
        local(folder.file(file)).then((server) => server.close()),
        expected,
      );
  }
  await failsWith(launch("startup.mjs", ["--workers", "0"], { cwd: folder.path }), /no database/);
  await refusedWith(serveHere(["missing.ts", ...FREE_PORTS]), /There is no app at .*missing\.ts/);
  folder.write("hangs.mjs", `${head}export default defineApp({ commands: {}, startup: () => new Promise(() => {}) });`);
  await failsWith(launch("hangs.mjs", ["--start-timeout", "2s"], { cwd: folder.path }), /did not start within 2000 ms/);
  assert.match((await respack(["serve"], { cwd: folder.path })).stderr, /There is no app\.ts here/);
});

test("a busy port or a bad flag gives one clear message and a non-zero exit", async () => {
  await using first = await local({});
  for (const [flags, expected] of [
    [["--port", String(first.port)], /^Port \d+ is in use\. Stop the other server or pass --port\.\n$/],
    [["--metrics-port", String(first.port)], /pass --metrics-port or --no-metrics/],
    [["--wrokers", "2"], /--wrokers is no flag/],
  ])
    await failsWith(launch(LIGHT, flags), expected);
  const cases = [
    [["--workers", "many"], /--workers must be a whole number from 0 to 1024, but is "many"/],
    [["--port"], /--port needs a value/],
    [["--drain-timeout", "20"], /--drain-timeout must be a time with its unit/],
    [["--max-request=lots"], /--max-request must be a size/],
    [["--tls-cert", "none.pem", "--tls-key", "none.key"], /--tls-cert cannot be read/],
    [["extra.ts"], /takes one app/],
  ];
  for (const [flags, expected] of cases) await refusedWith(serveHere([LIGHT, ...FREE_PORTS, ...flags]), expected);
  await failsWith(launch(LIGHT, [], { env: { RESPACK_LOG_LEVEL: "loud" } }), /RESPACK_LOG_LEVEL must be one of/);
  assert.match(
    (await respack(["serve", "--help"])).stdout,
    /--max-request SIZE +The size of a request\. Default: 16MiB\./,
  );
  assert.equal((await respack(["nonsense"])).code, 1);
});

test("a flag wins over the environment, which wins over the default; Kubernetes's own values are ignored", () => {
  const env = {
    RESPACK_PORT: "tcp://10.0.0.1:7777",
    RESPACK_WORKERS: "3",
    RESPACK_MAX_REPLY: "1.5 KiB",
    RESPACK_METRICS: "false",
    RESPACK_TIMEOUT: "2m",
    RESPACK_HOST: "",
  };
  const { port, workers, maxReply, metrics, timeout, host } = resolveSettings({ workers: 5 }, env);
  assert.deepEqual([port, workers, maxReply, metrics, timeout, host], [7777, 5, 1536, false, 120_000, "127.0.0.1"]);
});

test("npm run takes flags with = or after --, and two bare ones are refused with the form that works", async () => {
  for (const args of [
    ["--workers=1", "--port=0", "--no-metrics"],
    ["--", "--workers", "1", "--port", "0", "--no-metrics"],
  ]) {
    await using npm = await new Program("npm", ["run", "serve", ...args]).ready();
    assert.deepEqual([/with 1 worker\./.test(npm.stdout), npm.metricsUrl, npm.port === 7777], [true, undefined, false]);
  }
  const { code, stderr } = await run("npm", ["run", "serve", "--workers", "2", "--port", "0"]);
  assert.equal(code, 1);
  assert.match(stderr, /npm run serve -- --port N --workers N/);
});

test("a killed server's Unix socket is taken over, but not a live one's or another file", async () => {
  using folder = project({ "data.txt": "mine" });
  const flags = ["--socket", folder.file("s.sock")];
  const first = await served(LIGHT, flags);
  await failsWith(launch(LIGHT, flags), /s\.sock is in use/);
  await first.stop("SIGKILL");
  await using _second = await served(LIGHT, [...flags, "--workers", "0"]);
  await failsWith(launch(LIGHT, ["--socket", folder.file("data.txt")]), /is in use/);
  assert.equal(folder.read("data.txt"), "mine");
});

test("on a terminal a log line is readable, and text cannot forge another or move the cursor", () => {
  const line = JSON.stringify({
    level: 50,
    time: 0,
    pid: 1,
    msg: "A call\nfailed.",
    command: "add",
    error: { stack: "Error: \x1b[2J\n at f", code: "E", errors: [{ stack: "part" }], cause: { message: "why" } },
  });
  assert.match(
    readable(line, false),
    /^\d\d:\d\d:\d\d error A call\\u000afailed\. command="add"\n {4}Error: \\u001b\[2J\n {5}at f\n {8}code: "E"\n {6}part\n {4}why\n$/,
  );
});
