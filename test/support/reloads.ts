// A server of test/fixtures/movable.mjs, and reloads that change its code.

import { join } from "node:path";
import { project, ROOT, served } from "./servers.js";

export const MOVABLE = join(ROOT, "test/fixtures/movable.mjs");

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
    /** Resolves once the old workers have gone. */
    reload(changed = behaviour) {
      folder.write("behaviour", JSON.stringify(changed));
      server.child.kill("SIGHUP");
      return server.logged(/^Reloaded/, ++reloads);
    },
    [Symbol.asyncDispose]: () => server.stop().then(folder[Symbol.dispose]),
  });
}
