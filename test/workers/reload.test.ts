import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { connect } from "respack/client";
import { certify } from "../support/certificates.js";
import { gateway } from "../support/gateways.js";
import { movable } from "../support/reloads.js";
import { isAlive, LIGHT, project, served, until } from "../support/servers.js";
import { runsIn, steadyLoad } from "../support/steady-load.js";

test("kill -9 of a worker fails only the calls that it held", async () => {
  using folder = project();
  await using server = await served(LIGHT, ["--workers", "2"], { env: { JOURNAL: folder.file("journal") } });
  await using client = await connect(server.url, { connections: 2 });
  const load = steadyLoad(client, 10, 40);
  await until(() => load.outcomes.length > 30);
  const [victim] = server.children();
  process.kill(victim, "SIGKILL");
  await server.logged(/is being replaced/);
  const seen = load.outcomes.length;
  await until(() => load.outcomes.length > seen + 100);
  const outcomes = await load.stop();
  const ranOn = new Map(runsIn(folder));
  const failed = [...outcomes.entries()].filter(([id, outcome]) => outcome !== id);
  assert.ok(failed.length > 0 && failed.length <= 10, `${failed.length} failed`);
  for (const [id, error] of failed)
    assert.deepEqual([error.code, ranOn.get(id) ?? victim], ["CONNECTION_LOST", victim]);
  assert.equal(ranOn.size, runsIn(folder).length);
});

// One folder for two tests, so that the second finds the first one's compiled files.
const versioned = project({
  "package.json": "{}",
  "src/app.ts":
    'import { command, defineApp } from "respack"; import { version } from "../lib/version.js"; export default defineApp({ commands: { version: command().run(() => version), inThread: command().offload().run(() => version) } });',
  "lib/version.ts": "export const version: number = 1;",
});
after(versioned[Symbol.dispose]);

test("SIGHUP loads new code and new certificates, and if the code does not start the old keeps serving", async () => {
  certify(versioned, "old", "new");
  const install = (name) =>
    ["pem", "key"].map((kind) => versioned.write(`live.${kind}`, versioned.read(`${name}.${kind}`)));
  install("old");
  const flags = ["--tls-cert", versioned.file("live.pem"), "--tls-key", versioned.file("live.key")];
  await using server = await served(versioned.file("src/app.ts"), flags);
  const ca = versioned.read("ca.pem");
  const shown = async () => {
    const socket = connectTls({ host: "127.0.0.1", port: server.port, ca });
    await once(socket, "secureConnect");
    const { subject } = socket.getPeerCertificate();
    socket.destroy();
    return subject.CN;
  };
  await using client = await connect(server.url, { tls: { ca } });
  const workers = server.children();
  versioned.write("lib/version.ts", "export const = ;");
  server.child.kill("SIGHUP");
  assert.match((await server.logged(/reload failed/)).msg, /version\.ts/);
  assert.deepEqual([await client.version(), await client.inThread(), server.children()], [1, 1, workers]);
  versioned.write("lib/version.ts", "export const version = 2;");
  install("new");
  assert.equal(await shown(), "old");
  server.child.kill("SIGHUP");
  await server.logged(/^Reloaded/);
  assert.deepEqual([await client.version(), await shown()], [2, "new"]);
});

test("--watch reloads when a source file of the project is saved", async () => {
  await using server = await served(versioned.file("src/app.ts"), ["--watch"]);
  await using client = await connect(server.url);
  for (const version of [3, 4]) {
    versioned.write("lib/version.ts", `export const version = ${version};`);
    await until(async () => (await delay(100).then(() => client.version())) === version);
  }
});

test("callers that connect, call and close, and a caller that was busy meanwhile, lose nothing in a reload", async () => {
  // The app's connections cannot move, so these callers meet workers that drain.
  await using server = await movable({ state: "lost" });
  await using door = await gateway(server);
  await using busy = await connect(server.url);
  const old = await busy.pid();
  let going = true;
  const repeat = async (call) => {
    for (; going; await server.pace()) await call();
  };
  const loops = Promise.all([
    repeat(async () => {
      await using client = await connect(server.url);
      await client.pid();
    }),
    repeat(async () => assert.match(await door.said("/?cmd=pid"), /^200 \$/)),
  ]);
  await Promise.race([loops, server.reload().then(() => server.reload())]);
  going = false;
  await loops;
  const last = await busy.pid();
  server.child.kill("SIGHUP");
  while (isAlive(last)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150);
  const large = "x".repeat(300_000);
  assert.deepEqual([last === old, (await busy.once(large, 0)) === large], [false, true]);
});
