// What 0.2 has written besides its stores: a contract file, and the snapshot of a connection that moves.

import assert from "node:assert/strict";
import { cpSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { RespConnection } from "respack/client";
import { projectOn, SECOND, THIS } from "../../support/releases.js";
import { Program, project, ROOT, respack, run, until } from "../../support/servers.js";

test("a contract file that 0.2 wrote is compared and generated from", async () => {
  using folder = project();
  for (const name of ["demo/app", "notes/app", "shop/orders"]) {
    const app = `examples/${name}.ts`;
    const written = await run(process.execPath, [SECOND.cli, "describe", "--app", app, "--json"], { cwd: SECOND.root });
    assert.equal(written.code, 0, written.stderr);
    folder.write("old.json", written.stdout);
    const compared = await respack(["diff", folder.file("old.json"), join(ROOT, app)]);
    assert.equal(compared.code, 0, compared.stdout + compared.stderr);
  }
  const unrelated = await respack(["diff", folder.file("old.json"), join(ROOT, "examples/notes/app.ts")]);
  assert.match(unrelated.stdout, /breaking/);
  const generated = await respack(["generate", "python", "--app", folder.file("old.json")]);
  assert.match(generated.stdout, /def place\(/, generated.stderr);
});

for (const [from, to] of [
  [SECOND, THIS],
  [THIS, SECOND],
]) {
  test(`a connection keeps its login and state in a reload from the workers of ${from.name} to those of ${to.name}`, async () => {
    using folder = projectOn(from, { "app.mjs": THIS.read("test/fixtures/movable.mjs") });
    const installed = folder.file("node_modules/respack");
    const install = ({ root }) => {
      rmSync(installed, { recursive: true });
      for (const name of ["dist", "package.json"]) cpSync(join(root, name), join(installed, name), { recursive: true });
      symlinkSync(join(ROOT, "node_modules"), join(installed, "node_modules"));
    };
    install(from);
    const words = [
      join(installed, "dist/cli/main.js"),
      "serve",
      "app.mjs",
      "--port",
      "0",
      "--no-metrics",
      "--workers",
      "1",
    ];
    await using server = await new Program(process.execPath, words, { cwd: folder.path }).ready();
    await using connection = await RespConnection.open(server.url, { username: "ann", password: "sesame" });
    const ask = (name) => connection.send(["JSON", name]);
    const [pid, facts, count] = [await ask("pid"), await ask("facts"), await ask("count")];
    install(to);
    server.child.kill("SIGHUP");
    await until(async () => (await ask("pid")) !== pid);
    assert.deepEqual([await ask("facts"), count, await ask("count")], [facts, "1", "2"]);
  });
}
