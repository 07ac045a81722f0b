import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { close, connect } from "respack/client";
import { LIBRARIES } from "../fixtures/libraries.mjs";
import { ROOT, served } from "../support/servers.js";

const server = await served(join(ROOT, "test/fixtures/costly.mjs"), ["--max-lag", "0", "--expose-errors"], {
  env: { NODE_OPTIONS: "--max-old-space-size=512" },
});
const client = await connect(server.url, { keepAlive: 0 });
const pid = await client.pid();
after(async () => {
  await close(client);
  await server.stop();
});

const empties = (length) => Array.from({ length }, () => ({}));
const row = Object.fromEntries(Array.from({ length: 200 }, (_, i) => [`f${i}`, ""]));
const failure = (call) =>
  call.then(
    (result) => assert.fail(`it gave ${result}`),
    (error) => error,
  );

for (const library of Object.keys(LIBRARIES)) {
  test(`${library}: under a 512 MiB heap, a value with millions of issues is refused at its first wrong part`, async () => {
    const calls = client[library];
    const refusals = [
      [() => calls.rows([row, row, ...empties(20_000)]), /^v\.2\.f0: /],
      [
        () => calls.nested({ name: "", pages: [{ rows: [row] }, { rows: empties(20_000) }] }),
        /^v\.pages\.1\.rows\.0\.f0: /,
      ],
      [
        () => calls.choices({ fine: true, ...Object.fromEntries(empties(20_000).map((each, i) => [`k${i}`, each])) }),
        /^v\.k0\b/,
      ],
    ];
    // ArkType does not look into a Set, and the other libraries differ in how they name an item of one.
    if (library !== "arktype") refusals.push([() => calls.rowSet(empties(20_000)), /^v\b.*f0: /]);
    if (library === "effect") refusals.push([() => calls.rowMap({ fine: row, ...empties(20_000) }), /^v\.0\.f0: /]);
    for (const [call, place] of refusals) {
      const { code, message } = await failure(call());
      assert.equal(code, "VALIDATION_ERROR", message);
      assert.match(message, place);
    }
    const { code, message } = await failure(calls.result(empties(20_000)));
    assert.equal(code, "UNEXPECTED_ERROR");
    assert.match(message, /broke its schema at \[0,"f0"\]/);
    assert.equal(await client.pid(), pid);
  });

  test(`${library}: a large valid value passes, and a tree that doubles the work at each level ends`, async () => {
    assert.equal(await client[library].numbers(Array(200_000).fill(1)), 200_000);
    const tree = Array.from({ length: 60 }).reduce((next) => ({ next }), 1);
    assert.match((await failure(client[library].tree(tree))).code, /^(TOO_LARGE|VALIDATION_ERROR)$/);
    assert.equal(await client.pid(), pid);
  });
}

for (const library of ["arktype", "effect3", "effect"]) {
  test(`${library}: the issues of a list that was parsed from a string are bounded too`, async () => {
    const { parsed } = client[library];
    assert.equal(await parsed({ text: JSON.stringify(Array(200).fill(row)) }), true);
    assert.match(
      (await failure(parsed({ text: JSON.stringify(empties(50_000)) }))).code,
      /^(TOO_LARGE|VALIDATION_ERROR)$/,
    );
    assert.equal(await client.pid(), pid);
  });
}
