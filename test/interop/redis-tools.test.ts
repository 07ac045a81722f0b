import assert from "node:assert/strict";
import { after, test } from "node:test";
import { request } from "../support/peer.js";
import { CLI, DEMO, run, scrape, served, until } from "../support/servers.js";
import { terminal } from "../support/terminal.js";

const server = await served(DEMO, [], { env: { DEMO_PASSWORD: "sesame" } });
after(() => server.stop());

const port = ["-p", String(server.port)];
const cli = async (args, options) =>
  (await run("redis-cli", [...port, "--no-auth-warning", ...args], options)).stdout.trim();

test("redis-cli logs in, calls and reads errors, in RESP2 and RESP3", async () => {
  for (const version of [[], ["-3"]]) {
    assert.equal(await cli([...version, "JSON", "add", "1", "2"]), "3");
    assert.equal(await cli([...version, "-a", "sesame", "JSON", "whoami"]), '"demo"');
    assert.equal(await cli([...version, "whoami"]), "PERMISSION_DENIED");
    assert.match(await cli([...version, "INFO"]), /server_name:respack/);
  }
});

test("redis-cli --pipe gets every reply", async () => {
  const input = Buffer.concat([...Array(5000).fill(request("add", 1, 2)), request("nothing")]);
  assert.match(await cli(["--pipe"], { input }), /errors: 1, replies: 5001/);
});

test("interactive redis-cli shows hints for the app's commands, and add 1 2 gives 3", async () => {
  using screen = terminal("redis-cli", ...port);
  await screen.shows(/\d>/);
  screen.type("add ");
  await screen.shows(/> add a b/);
  screen.type("1 2", "Enter");
  await screen.shows(/> add 1 2\n"3"\n.*>/);
  screen.type("help count", "Enter");
  await screen.shows(/COUNT \[by\]\n +summary: Adds to a counter/s);
});

test("redis-benchmark runs, and every one of its calls is answered well", async () => {
  const { code, stdout } = await run("redis-benchmark", [
    ...port,
    "-a",
    "sesame",
    "-q",
    "-n",
    "4000",
    "-c",
    "5",
    "-P",
    "8",
    "echo.any",
    "x",
  ]);
  assert.deepEqual([code, /requests per second/.test(stdout)], [0, true]);
  await until(async () => (await scrape(server))['respack_calls_total{command="echo.any",outcome="ok"}'] >= 4000);
});

test("respack repl completes names on a terminal, and Ctrl-C stops a stream", async () => {
  using screen = terminal(process.execPath, CLI, "repl", "--url", server.url);
  await screen.shows(/respack>/);
  screen.type("echo.t");
  await screen.shows(/echo\.t/);
  screen.type("Tab");
  await screen.shows(/echo\.text/);
  screen.type(" hi", "Enter");
  await screen.shows(/^"hi"$/m);
  screen.type("range 1000000000", "Enter");
  await screen.shows(/^\d{4,}$/m);
  screen.type("C-c");
  await screen.shows(/respack>\s*$/);
});

test("in respack repl, Ctrl-C gives a slow call up on the same connection, and exit leaves", async () => {
  const repl = `"$0" "$1" repl --url "$2" --timeout 1m; echo "ended with $?"; sleep 20`;
  using screen = terminal("sh", "-c", repl, process.execPath, CLI, server.url);
  await screen.shows(/respack>/);
  screen.type("client setname kept", "Enter", "sleep 25000", "Enter");
  await until(async () => (await scrape(server)).respack_calls_in_flight > 0);
  screen.type("C-c");
  await screen.shows(/given up\.\nrespack>\s*$/);
  await until(async () => (await scrape(server))['respack_calls_total{command="sleep",outcome="cancelled"}'] > 0);
  screen.type("half typed", "C-c");
  screen.type("client getname", "Enter", "multi", "Enter", "add 20 22", "Enter", "exec", "Enter", "exit", "Enter");
  await screen.shows(/"kept".*QUEUED.*\["42"\].*ended with 0/s);
});

test("on a terminal the server's log is readable lines, and Ctrl-C ends it well", async () => {
  using screen = terminal(
    "sh",
    "-c",
    `trap : INT; "$@"; echo "exit $?"; read line`,
    "sh",
    process.execPath,
    CLI,
    "serve",
    DEMO,
    "--port",
    "0",
    "--no-metrics",
  );
  await screen.shows(/^\d\d:\d\d:\d\d info +respack is ready on redis:/);
  screen.type("C-c");
  await screen.shows(/Stopping on SIGINT.*\nexit 0/);
});
