import assert from "node:assert/strict";
import { isUtf8 } from "node:buffer";
import { test } from "node:test";
import { setFlagsFromString } from "node:v8";
import { runInNewContext, runInThisContext } from "node:vm";
import fc from "fast-check";
import { Packr } from "msgpackr";
import { decode, Ext, encode, LimitError, MsgpackError, serialize } from "respack/protocol";
import { toRespInput } from "#dist/protocol/resp/plain";
import { share } from "../support/effort.js";
import { hex } from "../support/peer.js";
import { bytes, runs, text, values } from "../support/properties.js";

const oracle = new Packr({ useRecords: false, int64AsType: "auto" });

test("what is written is read back the same", () => {
  fc.assert(
    fc.property(values, (value) => assert.deepEqual(decode(encode(value)), value)),
    runs(1500),
  );
});

test("msgpackr reads what we write, and we read what it writes", () => {
  // msgpackr loses -0 and a leading byte-order mark, and rounds dates far from 1970.
  const fair = (value) =>
    value instanceof Date
      ? Math.abs(value.getTime()) < 1e13
      : typeof value === "object" && value !== null
        ? Object.entries(value).flat().every(fair)
        : !Object.is(value, -0) && value !== 2n ** 53n && value !== -(2n ** 53n) && !String(value).startsWith("\ufeff");
  fc.assert(
    fc.property(values.filter(fair), (value) => {
      assert.deepEqual(oracle.unpack(encode(value)), value);
      assert.deepEqual(decode(oracle.pack(value)), value);
    }),
    runs(1500),
  );
});

test("each value is written in its shortest form", () => {
  const cases = [
    [undefined, "c0"],
    [127, "7f"],
    [128, "cc80"],
    [-32, "e0"],
    [-33, "d0df"],
    [-129, "d1ff7f"],
    [65536, "ce00010000"],
    [2 ** 32, "cf0000000100000000"],
    [-(2 ** 31) - 1, "d3ffffffff7fffffff"],
    [2 ** 53, "cb4340000000000000"],
    [5n, "05"],
    [0xffffffffffff0001n, "cfffffffffffff0001"],
    [-0, "cb8000000000000000"],
    ["é".repeat(16), `d920${"c3a9".repeat(16)}`],
    ["a\ud800", "a461efbfbd"],
    [{ a: undefined, b: 1 }, "81a16201"],
    [new Set([1]), "9101"],
    [new Map([[1, 2]]), "810102"],
    [new Date(1000), "d6ff00000001"],
    [new Date(-1), "c70cff3b8b87c0ffffffffffffffff"],
    [new Ext(5, hex("0102")), "d5050102"],
    [new URL("http://a/"), "a9687474703a2f2f612f"],
  ];
  for (const [value, expected] of cases) assert.equal(encode(value).toString("hex"), expected);
});

test("a map with a key that is no string is a Map, and an ext round-trips", () => {
  assert.deepEqual(
    decode(hex("82 a161 01 02 03")),
    new Map([
      ["a", 1],
      [2, 3],
    ]),
  );
  assert.deepEqual(decode(hex("c7 03 f0 010203")), new Ext(-16, hex("010203")));
});

test("__proto__ is an ordinary own key", () => {
  const sent = hex("81 a9 5f5f70726f746f5f5f 81 a161 01");
  const value = decode(sent);
  assert.equal(Object.getPrototypeOf(value), Object.prototype);
  assert.deepEqual(Object.keys(value), ["__proto__"]);
  assert.deepEqual(encode(value), sent);
});

test("broken msgpack is refused with its cause", () => {
  const cases = {
    "": /cut short/,
    c1: /not used/,
    "0102": /left over/,
    a2c3: /cut short/,
    a2c328: /UTF-8/,
    a3eda080: /UTF-8/,
    d4ff00: /timestamp/,
    dcffff: /cut short/,
    d7ffffffffff00000000: /range/,
  };
  for (const [input, message] of Object.entries(cases))
    assert.throws(() => decode(hex(input)), { name: "MsgpackError", message });
});

test("depth and the number of values are limited, and a header alone allocates nothing", () => {
  assert.ok(decode(hex(`${"91".repeat(128)}00`)));
  assert.throws(() => decode(hex(`${"91".repeat(129)}00`)), { limit: "depth" });
  assert.deepEqual(decode(hex("920102"), { maxValues: 3 }), [1, 2]);
  assert.throws(() => decode(hex("920102"), { maxValues: 2 }), { limit: "values" });
  assert.throws(() => decode(hex("ddffffffff".repeat(4))), { limit: "values" });
});

test("what msgpack cannot hold is an error, never another value", () => {
  const cycle = [];
  cycle.push(cycle, cycle);
  for (const value of [
    () => {},
    Symbol(),
    cycle,
    2n ** 64n,
    -(2n ** 63n) - 1n,
    new Date(Number.NaN),
    Promise.resolve(),
    new Error(),
    new Float32Array(1),
  ]) {
    assert.throws(() => encode({ value }), MsgpackError);
  }
});

test("a string is accepted exactly when Node finds it valid UTF-8, and reads the same", () => {
  const edges = fc.constantFrom(
    0,
    0x41,
    0x7f,
    0x80,
    0x8f,
    0x90,
    0x9f,
    0xa0,
    0xbf,
    0xc0,
    0xc2,
    0xdf,
    0xe0,
    0xed,
    0xef,
    0xf0,
    0xf4,
    0xf5,
    0xf8,
    0xff,
  );
  const [leads, tails] = [fc.integer({ min: 0xc0, max: 0xff }), fc.constantFrom(0x41, 0x80, 0xbf)];
  const padding = fc
    .tuple(fc.constantFrom("a", "é", "語", "😀"), fc.nat(40))
    .map(([unit, count]) => Buffer.from(unit.repeat(count)));
  fc.assert(
    fc.property(
      padding,
      fc.oneof(fc.array(edges, { maxLength: 5 }), fc.tuple(leads, edges, tails, tails)),
      padding,
      (before, middle, after) => {
        const body = Buffer.concat([before, Buffer.from(middle), after]);
        const read = () => decode(Buffer.concat([Buffer.from([0xda, body.length >> 8, body.length]), body]));
        if (isUtf8(body)) assert.equal(read(), body.toString());
        else assert.throws(read, /UTF-8/);
      },
    ),
    runs(20_000),
  );
});

test("text of any mix and length is written as Node writes it, lone surrogates included", () => {
  const run = fc.tuple(
    fc.constantFrom("a", "é", "ж", "語", "😀", "\ud83d", "\ude00", "\uffff"),
    fc.oneof(fc.nat(40), fc.constantFrom(8191, 16_384, 32_767, 70_000)),
  );
  fc.assert(
    fc.property(fc.array(run, { maxLength: 5 }), (parts) => {
      const text = parts.map(([unit, count]) => unit.repeat(count)).join("");
      const expected = Buffer.from(text);
      const written = encode(text);
      assert.ok(written.subarray(written.length - expected.length).equals(expected));
      assert.ok(decode(written) === expected.toString());
    }),
    runs(400),
  );
});

test("narrow characters among wide ones are written right wherever they stand", () => {
  const odd = fc.array(fc.constantFrom("a", "\0", "é", "\u07ff", "\u0800", "語", "😀", "\ud83d", "\ude00"), {
    maxLength: 24,
    size: "max",
  });
  fc.assert(
    fc.property(fc.nat(20), odd, fc.constantFrom("語", "😀"), (lead, middle, wide) => {
      // So short a stretch falls between the places by which the encoder judges that the text is wide.
      const text = wide.repeat(1 + lead) + middle.join("") + wide.repeat(2000) + middle.slice(0, 3).join("");
      assert.ok(encode(text).subarray(3).equals(Buffer.from(text)));
    }),
    runs(2000),
  );
});

test("every code point survives, in long text and in short", () => {
  const all = Array.from({ length: 0x110000 }, (_, point) => (point >> 11 === 27 ? "" : String.fromCodePoint(point)));
  assert.ok(
    encode(all.join(""))
      .subarray(5)
      .equals(Buffer.from(all.join(""))),
  );
  assert.ok(decode(encode(all.join(""))) === all.join(""));
  assert.ok(decode(encode(all)).join("") === all.join(""));
});

test("random bytes give a value or a refusal, and nothing else", () => {
  let accepted = 0;
  fc.assert(
    fc.property(bytes(24), (input) => {
      let value: unknown;
      try {
        value = decode(input);
      } catch (error) {
        assert.ok(error instanceof MsgpackError || error instanceof LimitError, error);
        return;
      }
      accepted++;
      assert.deepEqual(decode(encode(value)), value);
    }),
    runs(10_000),
  );
  assert.ok(accepted > share(100), `only ${accepted} inputs gave a value`);
});

test("dates, bytes, Sets and Maps of another realm are written as what they are", () => {
  const source = "({ at: new Date(5), bytes: new Uint8Array([1]), set: new Set([1]), map: new Map([[1, { a: 2 }]]) })";
  assert.deepEqual(encode(runInNewContext(source)), encode(runInThisContext(source)));
  const reply = "({ a: new Set([new Uint8Array([1])]), b: new Map([[1, new Error('no')]]) })";
  assert.deepEqual(serialize(toRespInput(runInNewContext(reply))), serialize(toRespInput(runInThisContext(reply))));
});

test("strings that share a window read as each does alone, also when the buffer is used again", () => {
  const ascii = fc.string({ maxLength: 300, size: "max" });
  const lists = fc.array(fc.oneof(fc.string(), ascii, text, fc.double(), bytes(40)), { maxLength: 60, size: "max" });
  const buffer = Buffer.alloc(1 << 17);
  const property = fc.property(lists, fc.nat(3), (list, start) => {
    const end = start + encode(list).copy(buffer, start);
    const read = decode(buffer.subarray(start, end));
    buffer.fill(0x41, 0, end);
    assert.deepEqual(read, list);
  });
  fc.assert(property, runs(1000));
});

test("a string that is kept holds at most 1 KiB of the value that it came in", () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const heapBytes = () => {
    collect();
    return process.memoryUsage().heapUsed;
  };
  const encoded = encode(Array.from({ length: 300 }, (_, i) => `the string with the number ${i}`));
  const before = heapBytes();
  const kept = Array.from({ length: 2000 }, (_, i) => decode(encoded)[i % 300]);
  const each = (heapBytes() - before) / kept.length;
  assert.ok(each < 1400, `each string holds ${each} bytes of a value of ${encoded.length}`);
});
