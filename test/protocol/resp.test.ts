import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { RpcError } from "respack/client";
import { ProtocolError, parse, parsePrefix, RespReader, serialize, toPlain } from "respack/protocol";
import { split } from "../support/in-memory.js";
import { bytes, cuts, runs, text } from "../support/properties.js";

const simple = (value) => ({ type: "simple", value });
const integer = (value) => ({ type: "integer", value });

const EXAMPLES = {
  "+OK\r\n": simple("OK"),
  "-ERR no\r\n": { type: "error", value: "ERR no" },
  ":-12\r\n": integer(-12),
  ":9223372036854775807\r\n": integer(2n ** 63n - 1n),
  "$4\r\na\r\nb\r\n": { type: "bulk", value: Buffer.from("a\r\nb") },
  "$-1\r\n": { type: "null-bulk" },
  "*-1\r\n": { type: "null-array" },
  "*0\r\n": { type: "array", value: [] },
  "_\r\n": { type: "null" },
  ",1.5\r\n": { type: "double", value: 1.5 },
  ",inf\r\n": { type: "double", value: Number.POSITIVE_INFINITY },
  ",-inf\r\n": { type: "double", value: Number.NEGATIVE_INFINITY },
  ",nan\r\n": { type: "double", value: Number.NaN },
  "#t\r\n": { type: "boolean", value: true },
  "(-36893488147419103232\r\n": { type: "big-number", value: -(2n ** 65n) },
  "!5\r\nA\r\nB \r\n": { type: "blob-error", value: "A\r\nB " },
  "=6\r\ntxt:hi\r\n": { type: "verbatim", format: "txt", value: "hi" },
  "%1\r\n+k\r\n:1\r\n": { type: "map", value: [[simple("k"), integer(1)]] },
  "~1\r\n:1\r\n": { type: "set", value: [integer(1)] },
  ">1\r\n+news\r\n": { type: "push", value: [simple("news")] },
  "*1\r\n|1\r\n+ttl\r\n:3\r\n:1\r\n": {
    type: "array",
    value: [{ ...integer(1), attributes: [[simple("ttl"), integer(3)]] }],
  },
};

test("every RESP2 and RESP3 type is read and written", () => {
  for (const [wire, value] of Object.entries(EXAMPLES)) {
    assert.deepEqual(parse(Buffer.from(wire)), value);
    assert.equal(serialize(value).toString(), wire);
  }
});

test("parsePrefix gives the remainder, or nothing while the value is unfinished", () => {
  assert.deepEqual(parsePrefix(Buffer.from(":1\r\n+mo")), { value: integer(1), rest: Buffer.from("+mo") });
  assert.equal(parsePrefix(Buffer.from("*2\r\n:1\r\n")), undefined);
  assert.throws(() => parse(Buffer.from("*2\r\n:1\r\n")), /cut short/);
  assert.throws(() => parse(Buffer.from(":1\r\n:2\r\n")), /left over/);
});

test("plain values are written to suit the protocol version", () => {
  const value = ["é", 1, 1.5, true, null, new Map([["k", 2n ** 70n]]), new Set([1])];
  const big = "1180591620717411303424";
  assert.equal(
    serialize(value, { protocol: 3 }).toString(),
    `*7\r\n$2\r\né\r\n:1\r\n,1.5\r\n#t\r\n_\r\n%1\r\n$1\r\nk\r\n(${big}\r\n~1\r\n:1\r\n`,
  );
  assert.equal(
    serialize(value, { protocol: 2 }).toString(),
    `*7\r\n$2\r\né\r\n:1\r\n$3\r\n1.5\r\n:1\r\n$-1\r\n*2\r\n$1\r\nk\r\n$22\r\n${big}\r\n*1\r\n:1\r\n`,
  );
  assert.throws(() => serialize([new Date()]), /A Date cannot be written/);
});

test("a line break cannot turn one line into two replies", () => {
  assert.equal(serialize({ type: "error", value: "a\r\n+OK" }).toString(), "-a  +OK\r\n");
});

test("broken framing and values past a limit are refused", () => {
  for (const wire of [
    "?\r\n",
    ":1x\r\n",
    ":\r\n",
    ":9223372036854775808\r\n",
    "+a\n",
    "$1\r\nab\r\n",
    "$-2\r\n",
    "%-1\r\n",
    "#x\r\n",
    ",1e\r\n",
    "=2\r\nab\r\n",
    "_0\r\n",
    "*1\r\n".repeat(129),
  ]) {
    assert.throws(() => parsePrefix(Buffer.from(wire)), ProtocolError, wire);
  }
  for (const wire of ["$101\r\n", "*101\r\n", `+${"a".repeat(101)}`])
    assert.throws(() => parsePrefix(Buffer.from(wire), { maxBytes: 100 }), /limit of 100/);
});

const node = (type, value) => fc.record({ type: fc.constant(type), value }, { noNullPrototype: true });
const { value: respValues } = fc.letrec((tie) => {
  const entries = fc.array(fc.tuple(tie("value"), tie("value")), { maxLength: 3 });
  return {
    bare: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(
        fc.constantFrom(...Object.values(EXAMPLES)),
        node("bulk", bytes(60)),
        node("double", fc.double()),
        node("integer", fc.maxSafeInteger()),
        node("blob-error", text),
        node("big-number", fc.bigInt()),
      ),
      ...["array", "set", "push"].map((type) => node(type, fc.array(tie("value"), { maxLength: 4 }))),
      node("map", entries),
    ),
    value: fc.oneof(
      { maxDepth: 2 },
      { arbitrary: tie("bare"), weight: 5 },
      fc.tuple(tie("bare"), entries).map(([value, attributes]) => ({ ...value, attributes })),
    ),
  };
});

function readAll(chunks) {
  const reader = new RespReader();
  const found = [];
  try {
    for (const chunk of chunks) {
      reader.feed(chunk);
      for (let value = reader.read(); value; value = reader.read()) found.push(value);
    }
  } catch (error) {
    assert.ok(error instanceof ProtocolError, error);
    found.push(error.message);
  }
  return found;
}

test("a stream of values reads the same however it is split", () => {
  fc.assert(
    fc.property(fc.array(respValues, { maxLength: 4 }), cuts, (sent, places) => {
      assert.deepEqual(readAll(split(Buffer.concat(sent.map((value) => serialize(value))), places)), sent);
    }),
    runs(1000),
  );
});

test("random bytes give values or a protocol error, the same however they are split", () => {
  const noise = fc.array(
    fc.constantFrom(..."*$%|~>:+-_,#(!=", "\r\n", "\r\n", "\n", "0", "1", "2", "-1", "t", "txt:", "\xff"),
    { maxLength: 24, size: "max" },
  );
  fc.assert(
    fc.property(noise, cuts, (parts, places) => {
      const input = Buffer.from(parts.join(""), "latin1");
      assert.deepEqual(readAll(split(input, places)), readAll([input]));
    }),
    runs(5000),
  );
});

test("text is parsed, objects and errors are written, and a value becomes plain again", () => {
  const failure = new RpcError("NOT_FOUND", "no\r\n+OK");
  const given = {
    type: "user",
    tags: new Set(["é"]),
    absent: undefined,
    inner: [{ n: 1 }, { type: "simple", value: "OK" }],
  };
  assert.deepEqual(
    toPlain(parse(serialize(given).toString())),
    new Map(Object.entries({ type: "user", tags: new Set(["é"]), inner: [new Map([["n", 1]]), "OK"] })),
  );
  assert.equal(
    String(serialize([failure, new Error("why"), { a: null }], { protocol: 2 })),
    "*3\r\n-NOT_FOUND no  +OK\r\n-ERR why\r\n*2\r\n$1\r\na\r\n$-1\r\n",
  );
  const { value, rest } = parsePrefix("*2\r\n$2\r\né\r\n-NOT_FOUND no\r\n:1");
  const [text, error] = toPlain(value, { bytes: true });
  assert.deepEqual(
    [text, error.code, String(serialize(error)), String(rest)],
    [Buffer.from("é"), "NOT_FOUND", "-NOT_FOUND no\r\n", ":1"],
  );
});
