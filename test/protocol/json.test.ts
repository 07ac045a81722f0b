import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Ext } from "respack";
import { formatAppError, parseErrorLine } from "#dist/protocol/error-line";
import { parseJson, stringifyJson } from "#dist/protocol/json";
import { runs, text } from "../support/properties.js";

test("an integer is never rounded, wherever it stands", () => {
  assert.deepEqual(parseJson('{"a":[9007199254740993,-9007199254740993,9007199254740991,1e21,"9007199254740993"]}'), {
    a: [9007199254740993n, -9007199254740993n, 9007199254740991, 1e21, "9007199254740993"],
  });
  assert.equal(stringifyJson([18446744073709551615n]), "[18446744073709551615]");
  assert.throws(() => parseJson("{90071992547409931:1}"), SyntaxError);
});

test("what JSON lacks is written as text, and never as null", () => {
  const value = [
    Buffer.from("hi"),
    new Date(0),
    Number.NaN,
    -Infinity,
    new Map([[1, 2]]),
    new Map([[[1], 2]]),
    new Ext(1, Buffer.from("a")),
  ];
  assert.equal(
    stringifyJson(value),
    '["aGk=","1970-01-01T00:00:00.000Z","NaN","-Infinity",{"1":2},[[[1],2]],{"ext":1,"data":"YQ=="}]',
  );
});

test("depth and the number of values are checked before anything is built", () => {
  assert.throws(() => parseJson("[[[1]]]", 2), { limit: "depth" });
  assert.throws(() => parseJson("[1,2,3]", 2, { budget: 2 }), { limit: "values" });
  assert.deepEqual(parseJson('["[[[,,,"]', 1, { budget: 1 }), ["[[[,,,"]);
});

test("an app's error is one line, and is read back whole", () => {
  fc.assert(
    fc.property(text, fc.jsonValue(), (message, data) => {
      const line = formatAppError("CODE", message, data);
      const error = parseErrorLine("name", line);
      assert.doesNotMatch(line, /[\r\n]/);
      assert.deepEqual(
        [error.code, error.message, JSON.stringify(error.data)],
        ["CODE", message, JSON.stringify(data)],
      );
    }),
    runs(500),
  );
});
