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

/** The libraries that can be stopped at a wrong row. The issues of the others are counted beforehand. */
const STOPPED = ["zod4", "zod3", "valibot"];

for (const library of Object.keys(LIBRARIES)) {
  test(`${library}: under a 512 MiB heap, a value with millions of issues is refused`, async () => {
    const calls = client[library];
    const refusals = [
      [() => calls.rows([row, row, ...empties(20_000)]), /^v\.2\.f0: /],
      [() => calls.rows(empties(600_000)), /^v\.0\.f0: /],
      [() => calls.numbers(Array(1_500_000).fill(-1.5)), /^v\.0: /],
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
    if (library === "effect") refusals.push([() => calls.rowMap({ fine: row, ...empties(20_000) })]);
    for (const [call, place] of refusals) {
      const { code, message } = await failure(call());
      assert.equal(code, STOPPED.includes(library) ? "VALIDATION_ERROR" : "TOO_LARGE", `${call}: ${message}`);
      assert.match(message, STOPPED.includes(library) ? place : /--max-memory/);
    }
    assert.equal((await failure(calls.result(empties(20_000)))).code, "UNEXPECTED_ERROR");
    assert.equal(await client.pid(), pid);
  });

  test(`${library}: a large valid value passes, and the most issues that are let through fit the heap`, async () => {
    assert.equal(await client[library].numbers(Array(500_000).fill(1)), 500_000);
    assert.equal(await client[library].rows(Array(2000).fill(row)), 2000);
    for (let rows = 200; ; rows = Math.ceil(rows * 1.5)) {
      const { code, message } = await failure(client[library].rows(empties(rows)));
      if (code === "TOO_LARGE" || rows > 5000) break;
      assert.match(message, /^v\.0\.f0: /);
    }
    assert.equal(await client.pid(), pid);
  });
}
