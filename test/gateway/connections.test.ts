import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";
import { command } from "respack";
import { RespConnection } from "respack/client";
import { clusterOf, EVERYONE, gateway, localGateway, sharedGateway } from "../support/gateways.js";
import { DEMO, gate, local, soon, until } from "../support/servers.js";

const get = (cmd, headers = "") => `GET /?cmd=${cmd} HTTP/1.1\r\nhost: localhost\r\n${headers}\r\n`;

/** Sends all in one write. */
function pipeline(door, ...requests) {
  const socket = Object.assign(connect(door.port, "127.0.0.1"), { text: "", [Symbol.dispose]: () => socket.destroy() });
  socket.on("data", (bytes) => (socket.text += bytes.toString("latin1"))).write(requests.join(""));
  return socket;
}

const demoDoor = await sharedGateway(DEMO);

test("pipelined requests run in order, up to a limit", async () => {
  using socket = pipeline(demoDoor, get("sleep+50"), ...Array.from({ length: 140 }, (_, i) => get(`add+${i}+0`)));
  await once(socket, "close");
  const replies = [...socket.text.matchAll(/^\$\d+\r\n(\d+)/gm)].map(([, reply]) => Number(reply));
  assert.deepEqual(replies, [50, ...Array(127).keys()]);
  assert.match(socket.text, /HTTP\/1.1 503 .*-OVERLOADED more than 128 requests are pipelined/s);
});

test("what a caller has pipelined neither runs nor takes room once it has left", async () => {
  const [started, cancelled] = [gate(), gate()];
  let runs = 0;
  const hang = command().run((_, { signal }) => {
    started.open(++runs);
    return once(signal, "abort").then(cancelled.open);
  });
  await using server = await local({ hang });
  await using door = await gateway(server, ["--max-connections", "5", "--timeout", "0"]);
  using socket = pipeline(door, ...Array(10).fill(get("hang")));
  await started;
  socket.destroy();
  await soon(cancelled);
  assert.deepEqual([await door.said("/?cmd=ping"), runs], ["200 +PONG\r\n", 1]);
});

test("an upgrade waits for the responses before it", async () => {
  const upgrade = (to) =>
    `connection: upgrade\r\nupgrade: ${to}\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${btoa("sixteen letters.")}\r\n`;
  using socket = pipeline(
    demoDoor,
    get("sleep+50"),
    get("ping", upgrade("h2c")),
    get("sleep+51"),
    get("", upgrade("websocket")),
  );
  await until(() => socket.text.includes(" 101 "));
  assert.match(socket.text, /\r\n50\r\n.*\+PONG.*\r\n51\r\nHTTP\/1.1 101 /s);
});

test("an upstream that was full when it was first asked is still known for what it is", async () => {
  await using server = await local(DEMO, { maxConnections: 3 });
  await using door = await localGateway(server);
  const others = await Promise.all([1, 2, 3].map(() => RespConnection.open(server.url)));
  assert.match(await door.said("/?cmd=add+1+2"), /^502 .*max number of clients/);
  await Promise.all(others.map((each) => each.close()));
  const answer = await until(() => door.said("/?cmd=add+1+2").then((said) => !said.includes("max number") && said));
  assert.equal(answer, "200 $1\r\n3\r\n");
});

test("typed words are JSON inside RPC.CALL too, and a refusal after EXEC does not spoil the next MULTI", async () => {
  await using server = await local(DEMO);
  await using door = await localGateway({ cluster: clusterOf(server), acl: [{ ...EVERYONE[0], except: ["fail"] }] });
  assert.match(await door.said("/", { body: 'hello 3\nrpc.call 1 "" add 1 2' }), /:1\r\n\$1\r\n3\r\n$/);
  assert.match(await door.said("/", { body: "multi\nexec\nfail\nmulti\nadd 1 2\nexec" }), /\*1\r\n\$1\r\n3\r\n$/);
});
