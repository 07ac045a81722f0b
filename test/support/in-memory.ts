// A connection without a socket, so that a test decides exactly how bytes are split.

import { compile } from "#dist/server/compile";
import { Service } from "#dist/server/runtime/runtime";
import { resolveSettings } from "#dist/server/settings/settings";

export async function serviceFor(app, options = {}) {
  const settings = resolveSettings({ maxLag: 0, ...options }, {});
  const errors = [];
  const note = (fields, message) => errors.push({ ...fields, message });
  const service = new Service(
    await compile(app, settings),
    settings,
    { debug() {}, info() {}, warn: note, error: note },
    undefined,
  );
  return Object.assign(service, { errors });
}

/** Feeds the chunks through one buffer that is overwritten after each, then a FIN. Gives all that was sent back. */
export async function converse(service, chunks) {
  const sent = [];
  let connection = null;
  await new Promise((resolve) => {
    const link = {
      unsent: 0,
      send: (bytes, length) => sent.push(Buffer.from(bytes.subarray(0, length))),
      pause() {},
      resume() {},
      end: resolve,
      destroy: resolve,
    };
    connection = service.open(link, { address: "127.0.0.1" });
    service.welcome(connection);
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
