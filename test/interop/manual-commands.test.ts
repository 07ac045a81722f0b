// That the commands in the manual's `sh` samples run, and print what their comments show.
// A page gets no app for free: it shows the files that it serves, or starts an example with `npm run`.
// In a comment, … stands for any text, and a space for any white space.

import assert from "node:assert/strict";
import { once } from "node:events";
import { copyFileSync, symlinkSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { certify } from "../support/certificates.js";
import { samplesOf } from "../support/samples.js";
import { CLI, freePort, Program, project, ROOT, run, soon, until } from "../support/servers.js";

const PAGES = [
  "docs/command-line.md",
  "docs/deploying.md",
  "docs/gateway.md",
  "docs/limits.md",
  "docs/monitoring.md",
  "docs/protocol.md",
  "docs/redis-servers.md",
  "docs/security.md",
  "examples/kv/README.md",
  "examples/queue/README.md",
];

const NEEDS_CONTAINERS = /^(docker|kubectl) /m;
/** test/package runs the samples that need packages from the registry. */
const NEEDS_PACKAGES = /^npm install /m;
const RUNS_IN_CLONE = /\bnpm run /;
const STAYS_RUNNING = /respack (serve|gateway)|\bnpm run /;
/** The log and the metrics follow a call with some delay, so a command that reads them is tried until it agrees. */
const LAGS = /server\.log|\/metrics/;

const firstSample = (page, wanted) => samplesOf(page).find(({ language }) => language === wanted).code;
const commandsOf = (page) =>
  samplesOf(page)
    .filter(({ language, code }) => language === "sh" && !NEEDS_CONTAINERS.test(code) && !NEEDS_PACKAGES.test(code))
    .flatMap(({ code }) => code.trimEnd().split("\n"));

/** The samples whose first line names a file, as `// app.ts` and `# .env` do. */
function filesOf(page) {
  const files = {};
  for (const { code } of samplesOf(page)) {
    const name = /^(?:\/\/|#) ([\w-]*\.[\w.]+)\n/.exec(code)?.[1];
    if (name === undefined) continue;
    assert.ok(!(name in files), `${page} shows ${name} twice.`);
    files[name] = code;
  }
  return files;
}

function patternOf(shown) {
  const escaped = shown.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(`^\\s*${escaped.replace(/ ?… ?/g, ".*").replaceAll(" ", "\\s+")}\\s*$`, "s");
}

async function isListening(port) {
  const socket = connect(port, "127.0.0.1");
  try {
    await once(socket, "connect");
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}

/** The terminals in which a reader types a page's commands: one for each server, and one for everything else. */
class Terminals {
  /** The running servers, by the port that the manual gives them. */
  servers = new Map();

  constructor(folder, ports) {
    this.folder = folder;
    this.ports = ports;
    this.env = {
      RESPACK_PORT: ports[7777],
      RESPACK_METRICS_PORT: ports[9464],
      RESPACK_URL: `redis://127.0.0.1:${ports[7777]}`,
      RESPACK_WORKERS: 1,
      KV_DIR: folder.file("kv-data"),
      QUEUE_DIR: folder.file("queue-data"),
    };
  }

  /** Moves the manual's addresses to this test's own ports on loopback. */
  onLoopback(text) {
    return text
      .replace("respack top", "$& --metrics-url http://127.0.0.1:9464")
      .replace(/\b(0\.0\.0\.0|10\.0\.0\.[12])\b/g, "127.0.0.1")
      .replace(/\b(7777|8000|9464)\b/g, (port) => this.ports[port]);
  }

  async type(line) {
    const [typed, shown] = line.split(/ {2,}# /);
    // Without npx in between, a signal reaches the server itself.
    const command = this.onLoopback(typed).replace("npx respack", `"${process.execPath}" "${CLI}"`);
    if (STAYS_RUNNING.test(typed)) return this.start(command, typed.includes("gateway") ? 8000 : 7777);
    const expected = shown === undefined ? /^/ : patternOf(shown);
    const agrees = ({ code, stdout }) => code === 0 && expected.test(stdout);
    let result = await this.finish(command);
    if (!agrees(result) && LAGS.test(typed)) {
      // The assertion below says more than the timeout's error would.
      await until(async () => {
        result = await this.finish(command);
        return agrees(result);
      }).catch(() => {});
    }
    assert.ok(agrees(result), `${line}\nIt exited with ${result.code}, and printed: ${result.stdout}${result.stderr}`);
  }

  /** Runs a command in a shell that has the variables of the commands before it. */
  finish(command) {
    const script = `set -aeo pipefail\n. ./variables\n${command}\nexport -p > variables`;
    return run("bash", ["-c", script], { cwd: this.folder.path, env: this.env });
  }

  async start(command, port) {
    await this.servers.get(port)?.stop();
    // The ready line of an earlier server must not pass for this server's.
    if (port === 7777) this.folder.write("server.log", "");
    const cwd = RUNS_IN_CLONE.test(command) ? ROOT : this.folder.path;
    const server = new Program("bash", ["-c", `exec env ${command}`], { cwd, env: this.env });
    this.servers.set(port, server);
    const isReady = () => /respack is ready/.test(server.stdout + this.folder.read("server.log"));
    await until(() => {
      assert.equal(server.child.exitCode, null, `${command}\n${server.stdout}${server.stderr}`);
      return port === 8000 ? isListening(this.ports[port]) : isReady();
    });
  }

  async [Symbol.asyncDispose]() {
    await Promise.all([...this.servers.values()].map((server) => server.stop()));
  }
}

for (const page of PAGES) {
  test(`the commands of ${page} run, and print what the page shows`, async () => {
    using folder = project({ ...filesOf(page), "package.json": '{ "type": "module" }', variables: "" });
    const ports = { 7777: await freePort(), 8000: await freePort(), 9464: await freePort() };
    await using terminals = new Terminals(folder, ports);
    if (page === "docs/gateway.md") folder.write("gateway.json", terminals.onLoopback(firstSample(page, "jsonc")));
    if (page === "docs/monitoring.md") {
      for (const name of ["@opentelemetry", "ioredis"])
        symlinkSync(join(ROOT, "node_modules", name), folder.file(`node_modules/${name}`));
    }
    if (page === "docs/security.md") {
      certify(folder, "chain");
      copyFileSync(folder.file("chain.key"), folder.file("key.pem"));
    }
    const commands = commandsOf(page);
    assert.notDeepEqual(commands, []);
    for (const line of commands) await terminals.type(line);
    // This page ends by stopping its server.
    if (page === "docs/deploying.md") assert.equal((await soon(terminals.servers.get(7777).ended)).code, 0);
  });
}
