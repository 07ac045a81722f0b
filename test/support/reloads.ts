// A server of test/fixtures/movable.mjs, and reloads that change its code.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { Peer, words } from "./peer.js";
import { project, ROOT, scrape, served } from "./servers.js";

export const MOVABLE = join(ROOT, "test/fixtures/movable.mjs");

export const moves = (reason, outcome) => `respack_connection_moves_total{reason="${reason}",outcome="${outcome}"}`;

export async function loggedIn(server, name = "ann") {
  const peer = await Peer.open(server);
  assert.equal(await peer.ask(words("AUTH", name, "sesame")), "+OK");
  return peer;
}

/** The log's lines about connections that were closed in place of moving. */
export const closings = (server) => server.logs.filter((line) => "closed" in line).map(({ msg }) => msg);

export async function movable(behaviour = {}, flags = []) {
  const folder = project({ behaviour: JSON.stringify(behaviour) });
  const server = await served(MOVABLE, flags, {
    env: { BEHAVIOUR: folder.file("behaviour"), JOURNAL: folder.file("journal") },
  });
  let reloads = 0;
  let earlier = {};
  let starts = 0;
  let hurryUntil = 0;
  return Object.assign(server, {
    /** The journal's lines that start with `word`, each as its other words. */
    noted: (word) =>
      folder
        .lines("journal")
        .map((line) => line.split(" "))
        .filter(([first]) => first === word)
        .map((line) => line.slice(1)),
    /** Changes the code for the workers that start from now on. */
    change: (changed) => folder.write("behaviour", JSON.stringify(changed)),
    /** Resolves once the old workers have gone. */
    reload(changed = behaviour) {
      folder.write("behaviour", JSON.stringify(changed));
      server.child.kill("SIGHUP");
      return server.logged(/^Reloaded/, ++reloads);
    },
    /** How many moves have ended so. */
    moved: async (reason, outcome) =>
      (await scrape(server))[moves(reason, outcome)] - (earlier[moves(reason, outcome)] ?? 0),
    /** Starts the log, the journal and the count of moves afresh. */
    async forget() {
      earlier = await scrape(server);
      folder.write("journal", "");
      server.stdout = server.stdout.slice(server.stdout.lastIndexOf("\n") + 1);
      reloads = 0;
    },
    /** Slows a loop of calls down, except just after a worker has started, which is when connections leave the old one. */
    async pace() {
      if (Date.now() < hurryUntil) return;
      await delay(20);
      const seen = folder.read("journal").split("startup ").length;
      if (starts > 0 && seen > starts) hurryUntil = Date.now() + 100;
      starts = seen;
    },
    [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]),
  });
}

/** One server for the tests of a suite, which starts when the first asks for it. Each sees only what it caused. */
export function sharedMovable(flags) {
  let starting: ReturnType<typeof movable> | undefined;
  after(async () => (await starting)?.[Symbol.asyncDispose]());
  return async () => {
    starting ??= movable({}, flags);
    const server = await starting;
    await server.forget();
    return server;
  };
}
