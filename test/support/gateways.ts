// Gateways for tests, in this process or as the real program, and callers for them.

import { once } from "node:events";
import { renameSync } from "node:fs";
import { request } from "node:http";
import { after } from "node:test";
import { WebSocket } from "ws";
import { FLAGS } from "#dist/cli/commands/gateway";
import { serverAddress } from "#dist/cli/remote";
import { openConfig, parseConfig } from "#dist/gateway/config/config";
import { Gateway } from "#dist/gateway/gateway";
import { readAs } from "#dist/server/settings/kinds";
import { createLogger } from "#dist/workers/log/logger";
import { CLI, local, Program, project, until } from "./servers.js";

export const EVERYONE = [{ tokens: [""], access: "allow" }];
export const clusterOf = (...servers) => ({ addrs: servers.map(({ port }) => `127.0.0.1:${port}`) });

/** Starts the real program in front of a server, or on a configuration. */
export async function gateway(given, flags = [], { folder = project(), env = {}, cli = CLI } = {}) {
  const save = (config) => {
    folder.write("draft", typeof config === "string" ? config : JSON.stringify({ port: 0, ...config }));
    renameSync(folder.file("draft"), folder.file("gateway.json"));
  };
  if (!given.url) save(given);
  const source = given.url ? ["--upstream", given.url, "--port", "0"] : ["--config", folder.file("gateway.json")];
  const program = new Program(process.execPath, [cli, "gateway", ...source, ...flags], { env });
  const { url, port } = JSON.parse(await program.line(/gateway is ready/));

  return Object.assign(program, callersOf({ url, port }), {
    folder,
    /** Saves the file as an editor does, and gives the log line that tells what came of it. */
    async change(config) {
      const verdicts = () => program.logs.filter(({ msg }) => /configuration/.test(msg));
      const { length } = verdicts();
      save(config);
      return await until(() => verdicts()[length]);
    },
    [Symbol.asyncDispose]: () => program.stop().then(folder[Symbol.dispose]),
  });
}

const LIMITS = Object.fromEntries(
  ["maxBody", "maxConnections", "maxMemory", "timeout"].map((name) => [
    name,
    readAs(FLAGS[name].kind, FLAGS[name].initial, name),
  ]),
);

/** As `gateway`, but in this process. It has the default limits, and no flags, file, signals or log. */
export async function localGateway(given) {
  const config = given.url
    ? { ...openConfig(serverAddress(given.url)), port: 0 }
    : parseConfig(Buffer.from(JSON.stringify({ port: 0, ...given })), "gateway.json");
  const door = new Gateway(config, LIMITS, createLogger("silent"));
  return {
    ...callersOf(await door.apply({ config })),
    async [Symbol.asyncDispose]() {
      // `close` leaves the connections to the upstreams to the end of the process, so their namespaces go first.
      await door.apply({ config: { ...config, namespaces: new Map() } });
      await door.close();
    },
  };
}

function callersOf({ url, port }) {
  // Node's fetch would not send a Host or a Sec-Fetch-Site of the test's choosing.
  const ask = async (path, { body = undefined, ...options } = {}) => {
    const sent = request(url + path, { agent: false, method: body === undefined ? "GET" : "POST", ...options });
    const [response] = await once(sent.end(body), "response");
    const bytes = Buffer.concat(await response.toArray());
    return { status: response.statusCode, headers: response.headers, bytes, text: String(bytes) };
  };
  return {
    url,
    port,
    ask,
    /** The status and the body of a GET, or of a POST if there is a body. */
    said: (path, options) => ask(path, options).then(({ status, text }) => `${status} ${text}`),
    /** The status and the parsed answer of a typed call. */
    async call(name, args = [], headers = {}) {
      const body = typeof args === "string" || Buffer.isBuffer(args) ? args : JSON.stringify(args);
      const { status, text } = await ask(`/rpc/${name}`, { body, headers });
      return [status, JSON.parse(text)];
    },
    socket: (path = "/", options = {}) => webSocket(url.replace("http", "ws") + path, options),
  };
}

/** A gateway with no flags in front of an app, for the tests of one file that change neither. */
export async function sharedGateway(app) {
  const server = await local(app);
  const door = await localGateway(server);
  after(() => door[Symbol.asyncDispose]().then(() => server.close()));
  return door;
}

/** Rejects with the status and the body of a refusal. */
async function webSocket(url, options) {
  const ws = new WebSocket(url, options);
  const messages = [];
  ws.on("message", (data) => messages.push(data.toString("latin1")));
  await new Promise((resolve, reject) => {
    ws.on("open", resolve).on("error", reject);
    ws.on("unexpected-response", async (_, response) =>
      reject(new Error(`${response.statusCode} ${await response.toArray()}`)),
    );
  });
  const next = () => until(() => messages.shift());
  return Object.assign(ws, {
    next,
    messages,
    ask(message) {
      ws.send(message);
      return next();
    },
    ended: new Promise((resolve) => ws.on("close", resolve)),
    [Symbol.dispose]: () => ws.terminate(),
  });
}
