import assert from "node:assert/strict";
import { test } from "node:test";
import { run } from "../support/servers.js";
import { declarations } from "./declarations.js";

// `npm run lint` type-checks them.
const report = declarations({ skipLibCheck: true });

if (process.env.CI)
  test("the public surface is as listed; after a deliberate change, run `npm run surface`", async () => {
    const { code, stderr } = await run(process.execPath, ["--import", "tsx", "test/surface/check.ts"]);
    assert.equal(code, 0, stderr);
  });

test("every export has a doc comment, and so has each of its members", () => {
  const exported = new Set(
    [...report.matchAll(/^ {4}export \{(.*?)\}/gms)].flatMap(([, names]) => names.match(/\w+/g)),
  );
  const blocks = [...report.matchAll(/^\/\/ @public(.*)\n\w+ (\w+)(.*(?:\n.+)*)/gm)].filter(([, , name]) =>
    exported.has(name),
  );
  assert.ok(blocks.length > 50);
  const bare = blocks.flatMap(([, mark, name, body]) => {
    // Overloads share one comment. Keys with ~ carry types only, and an error's name and the symbols explain themselves.
    const members = [...body.matchAll(/(\(undocumented\))?\n {4}(?:readonly |static |get )*(\w+)/g)];
    const explained = new Set([
      "name",
      "readonly",
      "static",
      ...members.filter(([, lacks]) => !lacks).map(([, , member]) => member),
    ]);
    return [
      ...(mark === "" ? [] : [name]),
      ...members.filter(([, , member]) => !explained.has(member)).map(([, , member]) => `${name}.${member}`),
    ];
  });
  assert.deepEqual(bare, []);
});
