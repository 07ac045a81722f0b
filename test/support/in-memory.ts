// A connection without a socket, so that a test decides exactly how bytes are split.

import pino from "pino";
import { compile } from "#dist/server/compile";
import { Connections } from "#dist/server/connections";
import { AppMessaging } from "#dist/server/pubsub/messaging";
import { Subscriptions } from "#dist/server/pubsub/subscriptions";
import { Runtime } from "#dist/server/runtime/runtime";
import { resolveSettings } from "#dist/server/settings/settings";

export const NOTHING_LEFT = { errors: [], bytes: 0, calls: 0, streams: 0 };

export async function workerFor(app, options = {}) {
  const settings = resolveSettings({ maxLag: 0, ...options }, {});
  const errors = [];
  const { spec, routes } = await compile(app, settings);
  const subscriptions = new Subscriptions();
  const log = pino({ level: "warn" }, { write: (line) => errors.push(JSON.parse(line)) });
  const runtime = new Runtime(spec, settings, log, (each) => new AppMessaging(each, subscriptions));
  return {
    connections: new Connections(runtime, routes, subscriptions),
    /** What a worker has logged or still holds. Once every connection has closed, it should be `NOTHING_LEFT`. */
    left: () => ({
      errors,
      bytes: runtime.memory.total.bytes,
      calls: runtime.load.inFlight,
      streams: runtime.counters.streams,
    }),
  };
}

/** Feeds the chunks through one buffer that is overwritten after each, then a FIN. Gives all that was sent back. */
export async function converse({ connections }, chunks) {
  const sent = [];
  let connection = null;
  await new Promise((resolve) => {
    const transport = {
      unsent: 0,
      send: (bytes, length) => sent.push(Buffer.from(bytes.subarray(0, length))),
      sendPieces: (pieces) => sent.push(Buffer.concat(pieces)),
      pause() {},
      resume() {},
      end: resolve,
      destroy: resolve,
    };
    connection = connections.open(transport, { address: "127.0.0.1" });
    connections.runConnectHook(connection);
    const pooled = Buffer.alloc(chunks.reduce((most, chunk) => Math.max(most, chunk.length), 0) + 8, "$");
    for (const chunk of chunks) {
      pooled.set(chunk);
      connection.receive(pooled, chunk.length);
      pooled.fill("$", 0, chunk.length);
    }
    connection.receiveEnd();
  });
  connection.closed();
  return Buffer.concat(sent);
}

export function split(bytes, cuts) {
  const places = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return places
    .slice(1)
    .map((end, i) => bytes.subarray(places[i], end))
    .filter((chunk) => chunk.length > 0);
}
