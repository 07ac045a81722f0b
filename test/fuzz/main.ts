// npm run fuzz -- [--seconds 60] [--seed N]
// Mutates good requests, and feeds them to every reader. A failure prints the input, and the seed repeats the run.

import assert from "node:assert/strict";
import { parseArgs } from "node:util";
import { command, defineApp } from "respack";
import {
  decode,
  Ext,
  encode,
  LimitError,
  MsgpackError,
  ProtocolError,
  parse,
  parsePrefix,
  RespReader,
  serialize,
} from "respack/protocol";
import { z } from "zod";
import { parseJson, stringifyJson } from "#dist/protocol/json";
import { readProxyHeader } from "#dist/protocol/proxy-header";
import { order as orderSchema } from "../../examples/demo/order.js";
import { order } from "../fixtures/order.js";
import { converse, NOTHING_LEFT, split, workerFor } from "../support/in-memory.js";
import { hex, request, tagged, words } from "../support/peer.js";
import { seeded } from "../support/proxy.js";

const { values: flags } = parseArgs({
  options: {
    seconds: { type: "string", default: "60" },
    seed: { type: "string", default: String(Date.now() % 2 ** 31) },
  },
});
if (!(Number(flags.seconds) > 0) || !/^\d+$/.test(flags.seed)) {
  console.error("--seconds takes a number above 0, and --seed a whole number.");
  process.exit(1);
}
console.log(`Fuzzing for ${flags.seconds} s with --seed ${flags.seed}`);

const random = seeded(Number(flags.seed));
const below = (n) => Math.floor(random() * n);
const pick = (list) => list[below(list.length)];
const latin = (text) => Buffer.from(text, "latin1");

const TOKENS = [
  "\r\n",
  "\n",
  "*",
  "$",
  "-1",
  "0",
  "2147483648",
  "536870912",
  '"',
  "'",
  "\\x",
  "\\u",
  " ",
  "[",
  "{",
  "]",
  "}",
  ",",
  ":",
  "__proto__",
  "1e999",
  "9007199254740993",
  "\xdd\xff\xff\xff\xff",
  "\xdf\x00\x00\x00\x02",
  "\xc7\x0c\xff",
  "\x81",
  "\x91",
  "\xc0",
  "\xed\xa0\x80",
  "\xf0\x9f",
].map(latin);

function mutate(seed) {
  let bytes = Buffer.from(seed);
  for (let count = below(4); count > 0; count--) {
    const at = below(bytes.length + 1);
    const [before, after] = [bytes.subarray(0, at), bytes.subarray(at)];
    const slice = after.subarray(0, 1 + below(24));
    bytes = Buffer.concat(
      pick([
        [before, Buffer.of(below(256)), after.subarray(1)],
        [before, Buffer.of(after[0] ^ (1 << below(8))), after.subarray(1)],
        [before, pick(TOKENS), after.subarray(below(2))],
        [before, after.subarray(slice.length)],
        [before, Buffer.concat(Array(1 + below(below(200))).fill(slice)), after],
      ]),
    );
  }
  return bytes;
}

const VALUES = [
  order,
  [1, -200, 2 ** 40, 2n ** 63n, 0.5, "é😀".repeat(30), null, true],
  new Map([
    [1, { a: new Date(1e12 + 1) }],
    [[2], new Ext(3, hex("01"))],
  ]),
  Buffer.alloc(70),
  "text",
  7,
];
const TEXTS = [...VALUES.map((value) => stringifyJson(value)), '{"at":"2026-01-01T00:00:00Z","data":["aGk="]}'];
const PROXY = [
  latin("PROXY TCP4 192.0.2.1 192.0.2.9 5000 7777\r\n"),
  latin("PROXY TCP6 ::1 2001:db8::1 1 2\r\n"),
  hex("0d0a0d0a000d0a515549540a 2111 000c c0000201 c0000209 13881e61"),
  hex(`0d0a0d0a000d0a515549540a 2121 0024 ${"01".repeat(36)}`),
];
const REPLY = latin(
  "|1\r\n+a\r\n#t\r\n>4\r\n%1\r\n,1.5\r\n(123\r\n~2\r\n_\r\n$-1\r\n=5\r\ntxt:a\r\n*2\r\n!1\r\nx\r\n:-5\r\n",
);

const any = command().arg("value", z.unknown());
const app = defineApp({
  authenticate: async ({ password }) => password === "right",
  commands: {
    same: any.run(({ value }) => value),
    later: any.concurrent().run(async ({ value }) => value),
    secret: any.requireAuth().run(({ value }) => value),
    order: command()
      .arg("order", orderSchema)
      .returns(orderSchema)
      .run((args) => args.order),
    file: command()
      .arg("file", z.object({ at: z.date(), data: z.array(z.instanceof(Uint8Array)) }).optional())
      .rest("more", z.int())
      .run((args) => args),
    items: any.yields(z.unknown()).run(function* ({ value }) {
      yield* [value, value];
    }),
  },
});
const worker = await workerFor(app, {
  maxRequest: 3000,
  maxReply: 2000,
  maxHead: 200,
  maxInline: 1000,
  maxDepth: 16,
  maxValues: 300,
  maxArguments: 8,
  maxFailedLogins: 3,
});

const name = () => pick(["same", "later", "secret", "order", "file", "items"]);
const packed = () => mutate(encode(pick(VALUES)));
const typed = () => mutate(Buffer.from(pick(TEXTS)));
const BUILTINS = [
  "AUTH right",
  "AUTH a wrong",
  "HELLO 3 SETNAME n",
  "HELLO 2",
  "MULTI",
  "EXEC",
  "DISCARD",
  "RESET",
  "COMMAND DOCS same",
  "COMMAND INFO x",
  "CLIENT GETNAME",
  "PING",
  "QUIT",
  "RPC.DESCRIBE BRIEF",
  "RPC.NEXT 1 2",
  "RPC.SEND 1 2",
  "RPC.CANCEL 1",
  "SELECT 0",
];
const plainRequest = () =>
  pick([
    () => words(name(), packed()),
    () => words("JSON", name(), typed()),
    () => Buffer.concat([latin(`${name()} '`), typed(), latin("'\r\n")]),
    () => words(...pick(BUILTINS).split(" ")),
    () => request(name(), pick(VALUES)),
  ])();
const anyRequest = () =>
  pick([
    plainRequest,
    () => words("RPC.ITER", name(), packed()),
    () => tagged(below(4), { timeout: 500, ordered: random() < 0.5 }, name(), pick(VALUES)),
    () => words("RPC.CALL", below(4), mutate(encode({ metadata: { a: "b" } })), "RPC.ITER", name()),
  ])();

/** Gives what `read` returns, or undefined if it throws one of `allowed`. */
function tolerating(allowed, read) {
  try {
    return read();
  } catch (error) {
    if (!allowed.some((kind) => error instanceof kind)) throw error;
  }
}

async function checkConversation(input, repeatable) {
  const output = await converse(
    worker,
    split(
      input,
      Array.from({ length: below(6) }, () => below(1e6)),
    ),
  );
  const reader = new RespReader();
  reader.feed(output);
  while (reader.read());
  assert.equal(reader.unread, 0, "the replies are not whole RESP values");
  // HELLO tells the connection's id, which is another each time.
  if (repeatable && !output.includes("standalone"))
    assert.deepEqual(await converse(worker, [input]), output, "splitting changed the replies");
  if (!repeatable) await new Promise(setImmediate);
  assert.deepEqual(worker.left(), NOTHING_LEFT);
}

const several = (make) =>
  Buffer.concat(Array.from({ length: 1 + below(6) }, () => (random() < 0.2 ? mutate(make()) : make())));

const TARGETS = {
  requests: [() => several(plainRequest), (input) => checkConversation(input, true)],
  multiplexed: [
    () => Buffer.concat([words("HELLO", 3), several(anyRequest)]),
    (input) => checkConversation(input, false),
  ],
  msgpack: [
    packed,
    (input) => {
      const value = tolerating([MsgpackError, LimitError], () => decode(input));
      if (value !== undefined) assert.deepEqual(decode(encode(value)), value);
    },
  ],
  json: [
    typed,
    (input) => {
      const value = tolerating([SyntaxError, LimitError, MsgpackError], () => parseJson(String(input)));
      const rounded = (_, item) => (typeof item === "bigint" ? Number(item) : item);
      if (value !== undefined) assert.equal(JSON.stringify(value, rounded), JSON.stringify(JSON.parse(String(input))));
    },
  ],
  proxy: [
    () => mutate(pick(PROXY)),
    (input) => {
      const header = tolerating([ProtocolError], () => readProxyHeader(input));
      if (header === undefined) return;
      assert.deepEqual(readProxyHeader(input.subarray(0, header.length)), header);
      assert.equal(readProxyHeader(input.subarray(0, below(header.length))), undefined);
    },
  ],
  replies: [
    () => mutate(REPLY),
    (input) => {
      const found = tolerating([ProtocolError], () => parsePrefix(input));
      // A verbatim string's format may be any three bytes when it is read, but not when it is written.
      const written = found && tolerating([TypeError], () => serialize(found.value));
      if (written) assert.deepEqual(serialize(parse(written)), written);
    },
  ],
};

let count = 0;
for (const end = Date.now() + flags.seconds * 1000; Date.now() < end; ) {
  for (const [target, [make, check]] of Object.entries(TARGETS)) {
    const input = make();
    const fail = (error) => {
      console.error(
        `Input ${count} broke "${target}" (--seed ${flags.seed}): ${JSON.stringify(input.toString("latin1"))}\n`,
        error,
      );
      process.exit(1);
    };
    const watchdog = setTimeout(fail, 10_000, "It hung.");
    await Promise.resolve(input).then(check).catch(fail);
    clearTimeout(watchdog);
    count++;
  }
}
console.log(`${count} inputs, and no fault.`);
