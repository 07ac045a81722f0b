import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { after, test } from "node:test";
import { local, project, respack } from "../support/servers.js";

const source = (first, second, more = "") => `import { writeFileSync } from "node:fs";
import { command, defineApp } from "respack";
import { z } from "zod";
if (process.argv[1].includes("app-process")) console.log("The app is loading.") ?? setInterval(() => {}, 1000);
const ran = () => writeFileSync(new URL("hook-ran", import.meta.url), "");
export default defineApp({
  prepare: ran,
  startup: ran,
  commands: {
    ${more}
    move: command().arg("${first}", z.string()).arg("${second}", z.string())
      .arg("at", z.date().default(() => new Date())).returns(z.boolean()).run(() => true),
  },
});`;

const folder = project({
  "app.mjs": source("from", "to"),
  "swapped.mjs": source("to", "from"),
  "wider.ts": source("from", "to", "size: command().returns(z.string().transform(Number)).run(() => '1'),"),
  "broken.json": '{\n  "contract": 1,\n  "commands": [3]\n}',
});
after(folder[Symbol.dispose]);
const cli = (...args) => respack(args, { cwd: folder.path });

const described = await cli("describe", "--app", "app.mjs", "--json");
folder.write("contract.json", described.stdout);

test("an app's contract is the same each time, has nothing that the app prints, and runs no hook", async () => {
  assert.deepEqual([described.code, JSON.parse(described.stdout).commands[0].name], [0, "move"]);
  assert.equal((await cli("describe", "--app", "app.mjs", "--json")).stdout, described.stdout);
  assert.equal(existsSync(folder.file("hook-ran")), false);
});

test("generate reads a contract file or an app, and warns of what it cannot describe", async () => {
  const fromFile = await cli("generate", "openapi", "--app", "contract.json");
  assert.deepEqual(Object.keys(JSON.parse(fromFile.stdout).paths), ["/rpc/move"]);
  const { code, stdout, stderr } = await cli("generate", "typescript", "--app", "wider.ts");
  assert.deepEqual([code, /readonly size: Method<\[\], Promise<unknown>>/.test(stdout)], [0, true]);
  assert.match(stderr, /Warning: the schema at size: result cannot be described\. Follow the transform/);
});

test("diff exits with 1 for a change that breaks, and lists it", async () => {
  const { code, stdout } = await cli("diff", "contract.json", "swapped.mjs");
  assert.equal(code, 1);
  assert.match(stdout, /^breaking {3}move from: the argument's position was 1, and is now 2\.$/m);
});

test("diff exits with 0 for a new command, and says that servers go first", async () => {
  const { code, stdout } = await cli("diff", "contract.json", "wider.ts", "--json");
  const change = { verdict: "safe", command: "size", path: "", message: "the command is new", serversFirst: true };
  assert.deepEqual([code, JSON.parse(stdout)], [0, { verdict: "safe", serversFirst: true, changes: [change] }]);
});

test("diff finds no change between a server and its contract", async () => {
  await using server = await local((await import(folder.file("app.mjs"))).default);
  const { code, stdout } = await cli("diff", server.url, "contract.json");
  assert.deepEqual([code, stdout], [0, "No change was found.\n"]);
});

test("diff exits with 2 when it cannot compare", async () => {
  const ends = await Promise.all([cli("diff", "broken.json", "contract.json"), cli("diff", "contract.json", "--jsno")]);
  assert.deepEqual(
    ends.map(({ code }) => code),
    [2, 2],
  );
  assert.match(ends[0].stderr, /broken\.json, line 3, column 16: commands\.0 must be an object/);
});
