import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "respack/client";
import { LIGHT, project, served } from "../support/servers.js";
import { runsIn, steadyLoad } from "../support/steady-load.js";

test("under steady load, twenty reloads fail no call and run none twice, with never two leaders", async () => {
  using folder = project();
  await using server = await served(LIGHT, ["--workers", "2"], { env: { JOURNAL: folder.file("journal") } });
  await using client = await connect(server.url, { connections: 2 });
  const load = steadyLoad(client, 12, 5);
  for (let round = 1; round <= 20; round++) {
    server.child.kill("SIGHUP");
    await server.logged(/^Reloaded/, round);
  }
  const outcomes = await load.stop();
  const runs = runsIn(folder);
  assert.deepEqual(
    outcomes.filter((outcome, id) => outcome !== id),
    [],
  );
  assert.deepEqual(
    runs.map(([id]) => id).sort((a, b) => a - b),
    outcomes,
  );
  assert.ok(new Set(runs.map(([, pid]) => pid)).size > 20);
  const words = folder.lines("journal").map((line) => line.split(" ")[0]);
  assert.match(words.filter((word) => /lead|resign/.test(word)).join(" "), /^(lead resign )+lead$/);
  assert.match(
    words.filter((word) => /prepare|startup|shutdown/.test(word)).join(" "),
    /^prepare startup startup( prepare startup shutdown startup shutdown){20}$/,
  );
});
