// The generated Python client with each major version of redis-py: Debian's, and those of conda-forge.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { test } from "node:test";
import { PYTHON } from "../support/redis.js";
import { project, respack, run, served } from "../support/servers.js";

const APP = `import { setTimeout as delay } from "node:timers/promises";
  import { command, defineApp, RpcError } from "respack"; import { z } from "zod";
  const polls = [];
  export default defineApp({ authenticate: ({ password }) => password === "sesame", commands: {
    slow: command().arg("ms", z.int()).returns(z.int()).run(({ ms }) => delay(ms, ms)),
    fail: command().arg("code", z.string()).run(({ code }) => { throw new RpcError(code, "SKU is missing", { n: 1 }); }),
    poll: command().run(() => new Promise((resolve) => polls.push(resolve))),
    polls: command().run(() => polls.length),
    wake: command().run(() => polls.splice(0).map((resolve) => resolve(1)).length),
    range: command().yields(z.int()).run(() => [1, 2]),
  } });`;

const MAIN = `import api, asyncio, os, resource, redis, signal, socket, sys, time
from concurrent.futures import ThreadPoolExecutor
url, pid = sys.argv[1], int(sys.argv[2])
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
def outcome(work):
    try: return work()
    except redis.TimeoutError: return "TimeoutError"
    except api.RpcError as error: return error.code if error.data is None else (error.code, error.message, error.data)
async def within(work, url=url, **options):
    async with api.AsyncClient(url, password="sesame", **options) as client: return await work(client)
def both(work, url=url, **options):
    print(outcome(lambda: work(api.Client(url, password="sesame", **options))), outcome(lambda: asyncio.run(within(work, url, **options))))
for code in ["ERR", "NOPERM"]: both(lambda c: c.fail(code))
print(outcome(lambda: api.Client(url, password="wrong").slow(0)), list(api.Client(url).range()))
print(sum(asyncio.run(within(lambda c: asyncio.gather(*[c.slow(100) for _ in range(1500)])))))
with api.Client(url) as client: print(sum(ThreadPoolExecutor(150).map(client.slow, [300] * 150)))
both(lambda c: c.slow(900, timeout=20), socket_timeout=0.6)
for timeout in [None, 20]: both(lambda c: c.slow(1), "unix://" + sys.argv[3], timeout=timeout)
with socket.create_server(("127.0.0.1", 0), backlog=0) as full, socket.create_connection(full.getsockname()):
    for timeout, connect_timeout in [(20, 0.1), (0.1, 20)]:
        started = time.monotonic()
        both(lambda c: c.slow(0), "redis://%s:%d" % full.getsockname(), timeout=timeout, socket_connect_timeout=connect_timeout)
        assert time.monotonic() - started < 10
async def wake_polls(client):
    polls = asyncio.gather(*[client.poll() for _ in range(600)])
    while await client.polls(timeout=10) < 600: pass
    return await client.wake(), sum(await polls)
print(*asyncio.run(within(wake_polls)))
async def take_turns(client):
    async with client: return sum(await asyncio.gather(*[client.slow(1) for _ in range(5)]))
shared = api.AsyncClient(url, max_connections=1)
print(asyncio.run(take_turns(shared)), asyncio.run(take_turns(shared)))
with api.Client(url, max_connections=1) as client, api.Client(url) as other, ThreadPoolExecutor() as threads:
    threads.submit(client.poll)
    while other.polls() == 0: pass
    print(outcome(lambda: client.slow(1, timeout=0.1)), flush=True)
    if os.fork() == 0:
        print(outcome(lambda: client.slow(1, timeout=5)), flush=True)
        os._exit(0)
    os.wait()
    other.wake()
os.kill(pid, signal.SIGSTOP)
try: both(lambda c: c.slow(0, timeout=0.1))
finally: os.kill(pid, signal.SIGCONT)
`;

// CHECKOUT_OF_REDIS_PY names a folder that holds any other version, such as one that conda-forge does not have yet.
for (const version of ["Debian's", "5", "6", "7", ...(process.env.CHECKOUT_OF_REDIS_PY ? ["another"] : [])])
  test(`errors arrive whole, any number of calls may be made at once, and a deadline holds, with redis-py ${version}`, async () => {
    using folder = project({ "app.mjs": APP, "main.py": MAIN });
    const env = {
      PYTHONDONTWRITEBYTECODE: "1",
      PYTHONPATH: version === "another" ? process.env.CHECKOUT_OF_REDIS_PY : "",
    };
    if (/^\d$/.test(version)) {
      const flags = ["--override-channels", "-c", "conda-forge", "--no-deps", `redis-py=${version}`];
      const { code, stderr } = await run("micromamba", ["create", "-qy", "-p", folder.file("env"), ...flags]);
      assert.equal(code, 0, stderr);
      assert.ok(readdirSync(folder.file("env")).some((name) => name.startsWith(`redis-${version}.`)));
      env.PYTHONPATH = folder.file("env");
    }
    await using server = await served(folder.file("app.mjs"), ["--workers", "0"]);
    await using _unix = await served(folder.file("app.mjs"), ["--workers", "0", "--socket", folder.file("s.sock")]);
    await respack(["generate", "python", "--url", server.url, "--out", folder.file("api.py")]);
    const { stdout, stderr } = await run(PYTHON, ["main.py", server.url, String(server.pid), folder.file("s.sock")], {
      cwd: folder.path,
      env,
      timeout: 50_000,
    });
    server.child.kill("SIGCONT");
    const twice = (text) => `${text} ${text}`;
    const errors = ["ERR", "NOPERM"].map((code) => twice(`('${code}', 'SKU is missing', {'n': 1})`));
    assert.deepEqual((stdout + stderr).trim().split("\n"), [
      ...errors,
      "PERMISSION_DENIED [1, 2]",
      "150000",
      "45000",
      twice(900),
      // A Unix socket, without a timeout and with one.
      twice(1),
      twice(1),
      // The shorter of socket_connect_timeout and the call's timeout holds.
      twice("TimeoutError"),
      twice("DEADLINE_EXCEEDED"),
      // Long polls leave room for the call that wakes them.
      "600 600",
      // One client serves two event loops in turn.
      "5 5",
      // A call waits for max_connections, but not in a forked child.
      "DEADLINE_EXCEEDED",
      "1",
      twice("DEADLINE_EXCEEDED"),
    ]);
  });
