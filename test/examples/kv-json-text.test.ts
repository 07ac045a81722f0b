import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { compact, locate, pathIn } from "../../examples/kv/data/json-text.js";
import { allRuns } from "../support/properties.js";

test("the JSON reader takes what JSON.parse takes, and finds each value by its path", () => {
  const valueAt = (document, path) => {
    const { start, end } = locate(document, pathIn(path).steps, () => {});
    return document.toString("utf8", start, end);
  };
  const check = (document, value, path) => {
    assert.equal(valueAt(document, path), JSON.stringify(value));
    for (const [key, child] of Object.entries(typeof value === "object" ? (value ?? {}) : {}))
      check(document, child, `${path}[${Array.isArray(value) ? key : JSON.stringify(key)}]`);
  };
  const values = fc.jsonValue({ maxDepth: 4, stringUnit: fc.constantFrom(...'"\\{}[],: aé\n') });
  fc.assert(
    fc.property(values, (value) => check(compact(Buffer.from(JSON.stringify(value, null, 1)), 0), value, "$")),
    allRuns(200),
  );
  const takes = (read) => {
    try {
      return JSON.stringify(read());
    } catch (error) {
      return error.code === "ERR" || error instanceof SyntaxError ? "refused" : error;
    }
  };
  const pieces = fc.constantFrom(...'[]{},: "\\01-.e+\t\n\f\u00a0\ufeff/', "null", '"a"', "\\u00", "/**/");
  const isValid = (text) => takes(() => void compact(Buffer.from(text), 0)) !== "refused";
  fc.assert(
    fc.property(
      fc.string({ unit: pieces, maxLength: 5 }),
      (text) => isValid(text) === (takes(() => JSON.parse(text)) !== "refused"),
    ),
    allRuns(3000),
  );
});
