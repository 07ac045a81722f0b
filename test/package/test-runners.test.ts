// Follows the section on Jest and Vitest of docs/testing.md, with the packed tarball. It installs from the npm registry.

import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { samplesOf } from "../support/samples.js";
import { ROOT, run } from "../support/servers.js";

const samples = samplesOf("docs/testing.md");
const folder = mkdtempSync(join(tmpdir(), "respack-runners-"));
after(() => rmSync(folder, { recursive: true, force: true }));

/** Runs lines that must succeed, and gives their output. */
async function shell(lines) {
  const { code, stdout, stderr } = await run("sh", ["-ec", lines], { cwd: folder, env: { NO_COLOR: "1" } });
  assert.equal(code, 0, `${lines}\n${stdout}${stderr}`);
  return stdout + stderr;
}

const commandsFor = (runner) => samples.find(({ language, code }) => language === "sh" && code.includes(runner)).code;

before(async () => {
  const { stdout } = await run("npm", ["pack", "--pack-destination", folder], { cwd: ROOT });
  await shell(`npm init -y; npm install ./${stdout.trim().split("\n").at(-1)}; npx respack init`);
  // A sample's first line names its file.
  for (const { language, code } of samples)
    if (language !== "sh") writeFileSync(join(folder, /^\/\/ (\S+)/.exec(code)[1]), code);
});

test("the manual's test passes under Vitest", async () => {
  assert.match(await shell(commandsFor("vitest")), /Tests +1 passed \(1\)/);
});

test("the manual's test passes under Jest, and so does one that gives an app by its path, with a worker", async () => {
  assert.match(await shell(commandsFor("jest")), /Tests: +1 passed, 1 total/);
  writeFileSync(
    join(folder, "path.spec.ts"),
    `import { testApp } from "respack/testing";
    import type app from "./app.js";
    test("add", async () => {
      const t = await testApp<typeof app>("./app.ts", { server: { workers: 1 } });
      await expect(t.client.add(1, 2).finally(t.close)).resolves.toBe(3);
    }, 60_000);`,
  );
  await shell("npx jest path.spec");
});
