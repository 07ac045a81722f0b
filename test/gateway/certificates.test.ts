// Orders from an authority that refuses them. test/interop has an authority that issues certificates.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:https";
import { test } from "node:test";
import { certify } from "../support/certificates.js";
import { clusterOf, EVERYONE, gateway } from "../support/gateways.js";
import { freePort, local, project, soon } from "../support/servers.js";

/** Makes an account, and lets `refuse` answer each order. */
async function authority(folder, refuse) {
  certify(folder, "authority");
  const tls = { cert: folder.read("authority.pem"), key: folder.read("authority.key") };
  const server = createServer(tls, async (request, response) => {
    const base = `https://${request.headers.host}`;
    const body = Buffer.concat(await request.toArray());
    response.setHeader("replay-nonce", "nonce").setHeader("content-type", "application/json");
    if (request.url === "/account") return response.writeHead(201, { location: `${base}/account/1` }).end("{}");
    if (request.url !== "/order")
      return response.end(
        JSON.stringify({ newNonce: `${base}/nonce`, newAccount: `${base}/account`, newOrder: `${base}/order` }),
      );
    const { identifiers } = JSON.parse(Buffer.from(JSON.parse(body).payload, "base64url"));
    refuse(identifiers[0].value, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { directory: `https://127.0.0.1:${server.address().port}/`, [Symbol.dispose]: () => server.close() };
}

test("a refused order is logged at once, waits as long as the authority asks, and holds up no other host", async () => {
  const answer = (status, wait) => (response) =>
    response.writeHead(status, wait === undefined ? {} : { "retry-after": wait }).end('{"detail":"too many"}');
  const cases = {
    "seconds.test": [answer(429, "10800"), /in 180 min: .*429.*too many/],
    "date.test": [answer(503, new Date(Date.now() + 7_200_000).toUTCString()), /in 1(19|20) min: .*503/],
    "soon.test": [answer(429, "1"), /in 1 min: .*too many/],
    "never.test": [answer(429, "9999999999"), /in 10080 min/],
    "nonsense.test": [answer(429, "later"), /in 1 min: .*too many/],
    "silent.test": [answer(429), /in 1 min: .*too many/],
    "reset.test": [(response) => response.destroy(), /in 1 min: .*socket hang up/],
  };
  const hosts = Object.keys(cases);
  const ordered = [];
  using folder = project();
  using refusing = await authority(folder, (host, response) => {
    ordered.push(host);
    cases[host][0](response);
  });
  await using server = await local({});
  const acme = { directory: refusing.directory, folder: folder.file("certs") };
  const listeners = { bind: "127.0.0.1", httpPort: await freePort(), httpsPort: 0 };
  const env = { NODE_EXTRA_CA_CERTS: folder.file("ca.pem"), NO_PROXY: "*" };
  await using door = await gateway({ cluster: clusterOf(server), acl: EVERYONE, hosts, acme, ...listeners }, [], {
    env,
  });
  await soon(door.logged(/^No certificate was issued/, hosts.length));
  for (const host of hosts) assert.match(door.logs.find((line) => line.host === host).msg, cases[host][1]);
  assert.deepEqual(ordered, hosts);
});
