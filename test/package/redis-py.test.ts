// The generated Python client with each major version of redis-py: Debian's, and those of conda-forge.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { test } from "node:test";
import { PYTHON } from "../support/redis.js";
import { project, respack, run, served } from "../support/servers.js";

const APP = `import { setTimeout as delay } from "node:timers/promises";
  import { command, defineApp, RpcError } from "respack"; import { z } from "zod";
  export default defineApp({ authenticate: ({ password }) => password === "sesame", commands: {
    slow: command().arg("ms", z.int()).returns(z.int()).run(({ ms }) => delay(ms, ms)),
    fail: command().arg("code", z.string()).run(({ code }) => { throw new RpcError(code, "SKU is missing", { n: 1 }); }),
    range: command().yields(z.int()).run(() => [1, 2]),
  } });`;

const MAIN = `import api, asyncio, os, resource, signal, sys, time
from concurrent.futures import ThreadPoolExecutor
url, pid = sys.argv[1], int(sys.argv[2])
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
def outcome(work):
    try: return work()
    except api.RpcError as error: return error.code if error.data is None else (error.code, error.message, error.data)
async def within(work, **options):
    async with api.AsyncClient(url, password="sesame", **options) as client: return await work(client)
def both(work, **options):
    print(outcome(lambda: work(api.Client(url, password="sesame", **options))), outcome(lambda: asyncio.run(within(work, **options))))
for code in ["ERR", "NOPERM"]: both(lambda c: c.fail(code))
print(outcome(lambda: api.Client(url, password="wrong").slow(0)), list(api.Client(url).range()))
print(sum(asyncio.run(within(lambda c: asyncio.gather(*[c.slow(100) for _ in range(1500)])))))
with api.Client(url) as client: print(sum(ThreadPoolExecutor(150).map(client.slow, [300] * 150)))
both(lambda c: c.slow(900, timeout=20), socket_timeout=0.6)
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
    await respack(["generate", "python", "--url", server.url, "--out", folder.file("api.py")]);
    const { stdout, stderr } = await run(PYTHON, ["main.py", server.url, String(server.pid)], {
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
      twice("DEADLINE_EXCEEDED"),
    ]);
  });
