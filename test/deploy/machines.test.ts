// What the server makes of the machine that it runs on.

import assert from "node:assert/strict";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { cpuQuota } from "#dist/server/settings/cores";
import { LIGHT, launch, project, served, soon } from "../support/servers.js";

const v2 = (group, line) => ({ [`sys/fs/cgroup${group}/cpu.max`]: `${line}\n` });
const v1 = (group, quota) => ({
  [`sys/fs/cgroup/cpu${group}/cpu.cfs_quota_us`]: `${quota}\n`,
  [`sys/fs/cgroup/cpu${group}/cpu.cfs_period_us`]: "100000\n",
});
const NONE = Number.POSITIVE_INFINITY;

for (const [where, membership, files, cores] of [
  ["a cgroup v2 container", "0::/", v2("", "150000 100000"), 2],
  ["a cgroup v2 container without a limit", "0::/", v2("", "max 100000"), NONE],
  ["a cgroup v1 container", "5:cpuset:/\n4:cpu,cpuacct:/docker/abc", v1("", 50_000), 1],
  ["a cgroup v1 container without a limit", "4:cpu,cpuacct:/docker/abc", v1("", -1), NONE],
  ["a cgroup v1 service", "5:cpuset:/b\n4:cpuacct,cpu:/a\n0::/b", { ...v1("/a", 300_000), ...v1("/b", 100_000) }, 3],
  ["a service in a stricter slice", "0::/a/b", { ...v2("/a", "200000 100000"), ...v2("/a/b", "800000 100000") }, 2],
  ["a system without cgroups", undefined, {}, NONE],
]) {
  test(`the CPU quota of ${where} is ${cores}`, () => {
    using root = project({ ...files, ...(membership && { "proc/self/cgroup": `${membership}\n` }) });
    assert.equal(cpuQuota(root.path), cores);
  });
}

test("where the platform is Windows, --socket is refused with workers, and served without them", async () => {
  using folder = project({ "windows.mjs": 'Object.defineProperty(process, "platform", { value: "win32" });' });
  const options = { env: { NODE_OPTIONS: `--import=${pathToFileURL(folder.file("windows.mjs"))}` } };
  const socket = ["--socket", folder.file("pipe")];
  await using refused = launch(LIGHT, socket, options);
  const { code, stderr } = await soon(refused.ended);
  assert.equal(code, 1);
  assert.match(stderr, /^On Windows.*--workers 0/);
  await using server = await served(LIGHT, [...socket, "--workers", "0"], options);
  assert.match(server.url, /^unix:/);
});
