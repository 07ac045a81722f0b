import assert from "node:assert/strict";
import { test } from "node:test";
import { hex, Peer, request, words } from "../support/peer.js";
import { FIXTURE, LIGHT, residentMiB, run, scrape, served, until } from "../support/servers.js";

/** The replies that show that a request was decoded to its end. */
const DECODED = /^(\ufffd|true|VALIDATION_ERROR|TOO_LARGE the memory that validating)/;

test("200 connections that send 15 MiB each without permission raise a worker's memory by less than 100 MiB", async () => {
  await using server = await served(LIGHT);
  const [worker] = server.children();
  const before = residentMiB(worker);
  const body = request("guarded", Buffer.alloc(15 << 20));
  // Some stand behind a call or a login that is still running, and some inside a wrapper.
  const heads = [[], [request("once", 1, 300)], [words("AUTH", "wrong")], [words("MULTI")]];
  let peak = before;
  const watch = setInterval(() => (peak = Math.max(peak, residentMiB(worker))), 100);
  const replies = await Promise.all(
    Array.from({ length: 200 }, async (_, i) => {
      using peer = await Peer.open(server);
      for (const part of [...heads[i % 4], body, words("QUIT")]) peer.socket.write(part);
      return (await peer.replies(heads[i % 4].length + 2)).slice(-2).join();
    }),
  ).finally(() => clearInterval(watch));
  assert.deepEqual(new Set(replies), new Set(["-PERMISSION_DENIED,+OK"]));
  assert.ok(peak - before < 100, `it grew by ${peak - before} MiB`);
});

test("under a 512 MiB heap, the worst requests within the limits leave the worker alive", async () => {
  await using server = await served(FIXTURE, ["--max-lag", "0"], { env: { NODE_OPTIONS: "--max-old-space-size=512" } });
  const count = 1_999_990;
  const array = (item, length = count) =>
    Buffer.concat([
      hex(`dd${length.toString(16).padStart(8, "0")}`),
      Buffer.alloc((length * item.length) / 2, hex(item)),
    ]);
  // Bytes, exts and Maps count twice against --max-memory, so this many are refused half-way through decoding.
  const tooHeavy = [array("c400"), array("d40000"), array("810000", 666_000)].map((value) => words("hold", value));
  const worst = [
    ...["80", "90", "d6ff00000000", "a2c3a9"].map((item) => words("hold", array(item))),
    ...["c400", "d40000"].map((item) => words("hold", array(item, 1_000_000))),
    words("hold", array("810000", 500_000)),
    words("JSON", "hold", `[${"{},".repeat(count)}0]`),
    words("ints", array("a0")),
    words("ints", array("ff")),
    words("rows", array("80")),
    words("JSON", "rows", `[${"{},".repeat(count)}0]`),
    request("hold", "é".repeat(8_000_000)),
  ];
  using witness = await Peer.open(server);
  const pid = await witness.call("pid");
  for (const input of [...tooHeavy, ...worst]) {
    const replies = await Promise.all(
      [0, 1, 2].map(async () => {
        using peer = await Peer.open(server);
        return String(
          (await peer.exact(input).catch(() => ({ value: `died of ${input.toString("hex", 0, 60)}` }))).value,
        );
      }),
    );
    for (const reply of replies) assert.match(reply, /^(\ufffd|true|OVERLOADED|TOO_LARGE|VALIDATION_ERROR)/);
    assert.ok(
      tooHeavy.includes(input) || replies.some((reply) => DECODED.test(reply)),
      `${input.toString("hex", 0, 60)} was never decoded: ${replies}`,
    );
    assert.equal(await witness.call("pid"), pid);
  }
  // A scrape is up to a second old. The mark shows that it is from after the last request.
  await witness.call("mark");
  await until(async () => {
    const samples = await scrape(server);
    return samples['fixture_marks_total{kind="a"}'] === 1 && samples['respack_memory_held_bytes{worker="1"}'] === 0;
  });
});

test("ten million items pass between two processes that each have a 64 MiB heap", async () => {
  const env = { NODE_OPTIONS: "--max-old-space-size=64" };
  await using server = await served(FIXTURE, [], { env });
  const script = `import { close, connect } from "respack/client";
    const client = await connect("${server.url}");
    let next = 0;
    for await (const n of client.count(10_000_000)) if (n === next) next++;
    console.log(next, process.memoryUsage().arrayBuffers < 64e6);
    await close(client);`;
  const { stdout, stderr } = await run(process.execPath, ["--input-type=module", "-e", script], { env });
  assert.deepEqual([stdout, stderr], ["10000000 true\n", ""]);
});
