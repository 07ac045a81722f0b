// That the demo answers with the very bytes that docs/protocol.md shows.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Peer } from "../support/peer.js";
import { samplesOf } from "../support/samples.js";
import { DEMO, local, soon } from "../support/servers.js";

const demo = (await import(DEMO)).default;
const exchanges = samplesOf("docs/protocol.md").filter(({ language }) => language === "resp");

/** Turns the page's escapes into a string that has one character for each byte. */
const bytesOf = (shown) =>
  shown
    .replaceAll("\\r", "\r")
    .replaceAll("\\n", "\n")
    .replace(/\\x([\da-f]{2})/g, (_, digits) => String.fromCharCode(Number.parseInt(digits, 16)));

/** Joins the lines that one side sends in a row. */
function turnsOf(code) {
  const turns = [];
  for (const line of code.trimEnd().split("\n")) {
    const [, side, shown] = /^([CS]): (.+)$/.exec(line) ?? assert.fail(`This line names no side: ${line}`);
    if (turns.at(-1)?.side === side) turns.at(-1).bytes += bytesOf(shown);
    else turns.push({ side, bytes: bytesOf(shown) });
  }
  return turns;
}

const bulk = (text) => `$${text.length}\r\n${text}\r\n`;
const cursorIn = (reply) => /^:(\d+)\r\n$/.exec(reply)?.[1];

test("the protocol page shows a call, an error, a stream, options and a multiplexed call", () => {
  const headings = exchanges.map(({ heading }) => heading);
  for (const heading of ["The protocol", "Errors", "Streams", "Options", "Multiplexing"])
    assert.ok(headings.includes(heading), heading);
});

for (const { heading, code } of exchanges) {
  test(`the demo answers as an exchange under "${heading}" shows`, async () => {
    // Each exchange has a server of its own, so that its connection's id is 1.
    await using server = await local(demo);
    using peer = await Peer.open(server);
    // A cursor is random, so the server's takes the place of the page's.
    let withCursor = (bytes) => bytes;
    for (const { side, bytes } of turnsOf(code)) {
      if (side === "C") {
        await peer.send(Buffer.from(withCursor(bytes), "latin1"));
        continue;
      }
      await soon(peer.exact());
      const received = Buffer.concat(peer.received.splice(0)).toString("latin1");
      const [shown, real] = [cursorIn(bytes), cursorIn(received)];
      if (shown && real) withCursor = (request) => request.replaceAll(bulk(shown), () => bulk(real));
      else assert.equal(received, bytes);
    }
  });
}
