// A server of test/fixtures/movable.mjs, and reloads that change its code.

import assert from "node:assert/strict";
import { join } from "node:path";
import { Peer, words } from "./peer.js";
import { project, ROOT, served } from "./servers.js";

export const MOVABLE = join(ROOT, "test/fixtures/movable.mjs");

export const moves = (reason, outcome) => `respack_connection_moves_total{reason="${reason}",outcome="${outcome}"}`;

export async function loggedIn(server) {
  const peer = await Peer.open(server);
  assert.equal(await peer.ask(words("AUTH", "ann", "sesame")), "+OK");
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
    [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]),
  });
}
