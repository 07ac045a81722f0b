import assert from "node:assert/strict";
import { test } from "node:test";
import { Peer, words } from "../support/peer.js";
import { CLI, LIGHT, Program, project, run, until } from "../support/servers.js";

test("a worker that has run out of descriptors says so, and serves again once it has some", async () => {
  const serve = [process.execPath, CLI, "serve", LIGHT, "--port", "0", "--no-metrics", "--workers", "1"];
  await using server = await new Program("sh", ["-c", 'ulimit -n 256 && exec "$@"', "sh", ...serve]).ready();
  const peers = [];
  const ping = async () => {
    peers.push(await Peer.open(server));
    return peers.at(-1).ask(words("PING")).catch(String);
  };
  while ((await ping()) === "+PONG") assert.ok(peers.length < 256);
  await server.logged(/no file descriptor to spare/);
  using refused = await Peer.open(server);
  assert.deepEqual(await refused.replies(1), ["-ERR max number of clients reached"]);
  for (const peer of peers.splice(0)) peer[Symbol.dispose]();
  await until(async () => (await ping()) === "+PONG");
  for (const peer of peers) peer[Symbol.dispose]();
});

test("workers start under Node's test runner, also when a flag's value is a word of its own", async () => {
  using folder = project({
    "a.test.mjs": `import { test } from "node:test";
      import { serve } from "respack";
      test("it", async () => (await serve(${JSON.stringify(LIGHT)}, { workers: 1, port: 0, metrics: false })).close());`,
  });
  const { code, stdout } = await run(process.execPath, ["--test", "--test-name-pattern", "it", "a.test.mjs"], {
    cwd: folder.path,
  });
  assert.deepEqual([code, /pass 1/.test(stdout)], [0, true], stdout);
});
