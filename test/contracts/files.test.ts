import assert from "node:assert/strict";
import { after, test } from "node:test";
import fc from "fast-check";
import { command } from "respack";
import { z } from "zod";
import { contractText, readContractFile } from "#dist/cli/contract/file";
import { pythonClient } from "#dist/cli/generate/python-client";
import { typeScriptClient } from "#dist/cli/generate/typescript-client";
import { diff } from "#dist/contract/diff/diff";
import { openApiOf } from "#dist/gateway/routes/openapi";
import { SetupError } from "#dist/protocol/errors";
import { contractFor } from "../support/contracts.js";
import { share } from "../support/effort.js";
import { allRuns } from "../support/properties.js";
import { project } from "../support/servers.js";

const folder = project();
after(folder[Symbol.dispose]);

const order = z
  .object({ id: z.int().min(1), tags: z.array(z.enum(["a", "b"])), pair: z.tuple([z.string().regex(/a/), z.date()]) })
  .meta({ id: "Order" });
const contract = await contractFor({
  get: command()
    .describe("Größe 😀")
    .arg("id", z.int())
    .returns(order.nullable())
    .errors({ GONE: z.object({ since: z.date() }) })
    .run(() => null),
});
const text = contractText(contract);

function read(content) {
  folder.write("contract.json", content);
  return readContractFile(folder.file("contract.json"));
}

test("a contract reads the same with a byte-order mark, as UTF-16 and with CRLF", () => {
  const littleEndian = (given) => Buffer.from(given, "utf16le");
  const forms = [
    `\ufeff${text}`,
    text.replaceAll("\n", "\r\n"),
    littleEndian(`\ufeff${text}`),
    littleEndian(`\ufeff${text}`).swap16(),
    littleEndian(text),
  ];
  for (const form of forms) assert.deepEqual(read(form), contract);
});

test("whatever else is wrong with a contract is named with its place", () => {
  const cases = [
    ["", /line 1, column 1: the file is empty/],
    [text.slice(0, 60), /line 5, column \d+: this is not JSON/],
    [text.replace('"contract": 1,', '"contract": 1,\n<<<<<<< HEAD'), /line 3, column 1: this is not JSON/],
    [text.replace('"contract": 1', '"contract": 2'), /line 2, column 15: contract must be 1\. A newer respack/],
    [text.replace('"name": "get",', '"name": "get", "name": "put",'), /line 5, column 22: the key "name" stands twice/],
    [
      text.replace('"optional": false', '"optional": "no"'),
      /commands\.0\.arguments\.0\.optional must be true or false/,
    ],
    [text.replace('"idempotent"', '"idempotant"'), /commands\.0\.idempotent is missing/],
    [text.replace("#/schemas/Order", "#/schemas/Odrer"), /commands\.0\.returns\.anyOf\.0\.\$ref must be the name of/],
    [text.replace('"minimum": 1,', '"minimum": "1",'), /schemas\.Order\.properties\.id\.minimum must be a number/],
    ["[]", /the file must be an object/],
    ['{ "name": "my-package" }', /commands is missing/],
    ["[".repeat(100_000), /nested too deeply/],
    [Buffer.from(text, "latin1"), /neither UTF-8 nor UTF-16/],
  ];
  for (const [content, expected] of cases) assert.throws(() => read(content), expected);
});

test("a contract with any one value changed is refused with its place, or can be compared and generated from", () => {
  const places = (value) =>
    Object.entries(typeof value === "object" && value !== null ? value : {}).flatMap(([key, inner]) => [
      [value, key],
      ...places(inner),
    ]);
  const odd = [undefined, null, true, -1, 1e300, "", "(", "__proto__", [], [null], {}, { $ref: "#/schemas/Order" }];
  const property = fc.property(fc.nat(), fc.constantFrom(...odd), (at, value) => {
    const copy = JSON.parse(text);
    const all = places(copy);
    const [holder, key] = all[at % all.length];
    holder[key] = value;
    let changed: object;
    try {
      changed = read(JSON.stringify(copy, undefined, 2));
    } catch (error) {
      assert.ok(error instanceof SetupError && /line \d+, column \d+: /.test(error.message), error);
      return;
    }
    assert.ok(Array.isArray([...diff(contract, changed), ...diff(changed, contract)]));
    assert.ok(pythonClient(changed) && typeScriptClient(changed) && openApiOf(changed, "", true));
  });
  fc.assert(property, allRuns(Number(process.env.RUNS ?? share(400))));
});
