// Follows docs/tutorial.md from top to bottom, in an empty folder, with the packed tarball. It installs from the npm registry.
// Docker is not needed: PostgreSQL and Prometheus run as plain programs, and the Dockerfile's steps run in a folder. Grafana is not run.

import assert from "node:assert/strict";
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, relative } from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { postgres } from "../../bench/postgres.js";
import { samplesOf } from "../support/samples.js";
import { freePort, Program, ROOT, run, until } from "../support/servers.js";

const PAGE = "docs/tutorial.md";
const text = readFileSync(join(ROOT, PAGE), "utf8");

async function ok(cwd, command, ...args) {
  const { code, stdout, stderr } = await run(command, args, { cwd });
  assert.equal(code, 0, `${command} ${args.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

/** In a comment, … stands for any text, and a space for any white space. */
function patternOf(shown) {
  const escaped = shown.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(`^\\s*${escaped.replace(/ ?… ?/g, ".*").replaceAll(" ", "\\s+")}\\s*$`, "s");
}

/** A reader's folder and terminals, with free ports and scratch databases in place of the page's. */
class Reader {
  scratch = mkdtempSync(join(tmpdir(), "respack-tutorial-"));
  folder = join(this.scratch, "stock");
  /** What must be stopped at the end. */
  running = [];

  async begin() {
    mkdirSync(this.folder);
    this.tarball = (await ok(ROOT, "npm", "pack", "--pack-destination", this.folder)).trim().split("\n").at(-1);
    const port = await freePort();
    this.address = `127.0.0.1:${port}`;
    this.env = { RESPACK_PORT: String(port), RESPACK_METRICS_PORT: "0", RESPACK_URL: `redis://${this.address}` };
  }

  read(name) {
    return readFileSync(join(this.folder, name), "utf8");
  }

  keep(resource) {
    this.running.push(resource);
    return resource;
  }

  /** A sample's first line names its file. */
  save(code) {
    const [, name] = /^(?:\/\/|#) (\S+)\n/.exec(code);
    if (name.endsWith(".ts")) code = code.replace("127.0.0.1:7777", this.address);
    if (name === ".env") code = code.replace(/postgres:\/\/\S+/, this.database.url);
    writeFileSync(join(this.folder, name), code);
  }

  async type(line) {
    const [command, shown] = line.replace(/respack-[\d.]+\.tgz/, this.tarball).split(/ +# /);
    const options = { cwd: this.folder, env: this.env };
    if (command.startsWith("docker run ")) this.database = this.keep(await postgres());
    else if (command.startsWith("docker compose up ")) await this.composeUp();
    else if (command.includes("respack serve")) {
      const server = new Program("sh", ["-c", command], { ...options, detached: true });
      this.pressCtrlC = () => server.child.stdout.closed || (process.kill(-server.pid, "SIGINT") && server.ended);
      this.keep({ [Symbol.asyncDispose]: this.pressCtrlC });
      this.server = await server.ready();
    } else {
      const { code, stdout, stderr } = await run("sh", ["-c", command], options);
      const fails = /^[A-Z_]{2,} /.test(shown ?? "");
      assert.equal(code !== 0, fails, `${command}\n${stdout}${stderr}`);
      // npx may first warn of the machine's own npm settings.
      const complaint = stderr.replace(/^npm (warn|notice)\b.*\n/gm, "");
      if (shown !== undefined) assert.match(fails ? complaint : stdout, patternOf(shown), command);
    }
  }

  /** Does in a folder what the Dockerfile does in an image. */
  async buildImage() {
    await ok(this.folder, join(ROOT, "node_modules/.bin/dockerfile-utils"), "lint", "Dockerfile");
    const step = (name) => new RegExp(`^${name} (.*)`, "m").exec(this.read("Dockerfile"))[1];
    const ignored = this.read(".dockerignore").split("\n").filter(Boolean);
    const cwd = join(this.scratch, "image");
    assert.equal(step("COPY"), ". .");
    cpSync(this.folder, cwd, { recursive: true, filter: (path) => !ignored.includes(relative(this.folder, path)) });
    assert.ok(!existsSync(join(cwd, ".env")) && !existsSync(join(cwd, "node_modules")));
    // Only root may give a folder to another user.
    await ok(cwd, "sh", "-c", step("RUN").replace(`-o ${step("USER")}`, `-o ${process.getuid()}`));
    const env = Object.fromEntries(Array.from(step("ENV").matchAll(/(\w+)=(\S+)/g), (pair) => pair.slice(1)));
    return { cwd, env, words: JSON.parse(step("CMD")) };
  }

  async composeUp() {
    const { stock, prometheus } = parse(this.read("compose.yaml")).services;
    const { cwd, env, words } = await this.buildImage();
    const database = this.keep(await postgres());
    const fromEnvFile = (_, name) => new RegExp(`^${name}=(.*)`, "m").exec(this.read(".env"))[1];
    const environment = JSON.parse(JSON.stringify(stock.environment).replace(/\$\{(\w+)\}/g, fromEnvFile));
    assert.equal(new URL(environment.DATABASE_URL).host, "db");
    // Other containers must reach both ports. The test itself stays on loopback.
    assert.deepEqual([env.RESPACK_HOST, env.RESPACK_METRICS_HOST], ["0.0.0.0", "0.0.0.0"]);
    const local = { RESPACK_HOST: "127.0.0.1", RESPACK_METRICS_HOST: "127.0.0.1", DATABASE_URL: database.url };
    const options = { cwd, env: { ...env, ...environment, ...this.env, ...local } };
    this.server = await this.keep(new Program(words[0], words.slice(1), options)).ready();

    const mounts = join(this.scratch, "prometheus");
    for (const [from, to] of prometheus.volumes.map((volume) => volume.split(":")))
      cpSync(join(this.folder, from), join(mounts, basename(to)));
    const config = this.read("prometheus.yml").replace("stock:9464", new URL(this.server.metricsUrl).host);
    writeFileSync(join(mounts, "prometheus.yml"), config);
    await ok(mounts, "promtool", "check", "config", "prometheus.yml");
    this.prometheus = `127.0.0.1:${await freePort()}`;
    const flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"];
    this.keep(new Program("prometheus", [...flags, `--web.listen-address=${this.prometheus}`], { cwd: mounts }));
  }

  /** The values of a panel's query, as Grafana sends it with "All" chosen everywhere. There are none while Prometheus starts. */
  async valuesOf({ expr }) {
    const query = expr.replaceAll("$__rate_interval", "1m").replace(/\$(job|instance|command)/g, ".*");
    const url = `http://${this.prometheus}/api/v1/query?${new URLSearchParams({ query })}`;
    const answer = await fetch(url).catch(() => {});
    return answer?.ok ? (await answer.json()).data.result.map(({ value }) => Number(value[1])) : [];
  }

  async [Symbol.asyncDispose]() {
    for (const resource of this.running.reverse()) await resource[Symbol.asyncDispose]();
    rmSync(this.scratch, { recursive: true, force: true });
  }
}

/** What the page asks for in words, at the start of a section. */
const STEPS_IN_WORDS = {
  async "Change it while it runs"(reader) {
    const [, name, from, to] = /In `(.+?)`, change `(.+?)` to `(.+?)`/.exec(text);
    writeFileSync(join(reader.folder, name), reader.read(name).replace(from, to));
    await reader.server.logged(/^Reloaded\.$/);
  },
  "Deploy it": (reader) => reader.pressCtrlC(),
};

test("the tutorial leads from an empty folder to a deployed service whose calls show on the dashboard", async () => {
  await using reader = new Reader();
  await reader.begin();
  const pending = new Map(Object.entries(STEPS_IN_WORDS));
  for (const { heading, language, code } of samplesOf(PAGE)) {
    await pending.get(heading)?.(reader);
    pending.delete(heading);
    if (language !== "sh") reader.save(code);
    else for (const line of code.trimEnd().split("\n")) await reader.type(line);
  }
  assert.equal(pending.size, 0);

  const { panels } = JSON.parse(reader.read(/Import the dashboard `(.+?)`/.exec(text)[1]));
  const queries = ["Calls", "Latency"].map((wanted) => panels.find(({ title }) => title === wanted).targets[0]);
  await until(async () => {
    await reader.type("npx respack call count tea --password sesame # 10");
    const answers = await Promise.all(queries.map((query) => reader.valuesOf(query)));
    return answers.every((values) => values.some((value) => value > 0));
  }, 60_000);
  assert.equal((await reader.server.stop()).code, 0);
});
