// How many cores this process may keep busy. Node 20 counts the machine's cores even where a cgroup's quota allows fewer.

import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";

export const usableCores = (): number => Math.min(availableParallelism(), cpuQuota("/"));

/** The strictest CPU quota on this process, rounded up to whole cores, or Infinity. `root` holds `proc` and `sys`. */
export function cpuQuota(root: string): number {
  const mount = join(root, "sys/fs/cgroup");
  const membership = read(join(root, "proc/self/cgroup"));
  const v2 = groupAndParents(mount, /^0::(.*)/m.exec(membership)?.[1]).map((group) =>
    read(join(group, "cpu.max")).split(" "),
  );
  const v1 = groupAndParents(join(mount, "cpu"), /^\d+:(?:\w+,)*cpu(?:,\w+)*:(.*)/m.exec(membership)?.[1]).map(
    (group) => [read(join(group, "cpu.cfs_quota_us")), read(join(group, "cpu.cfs_period_us"))],
  );
  // A group without a quota has "max" in version 2, and -1 in version 1.
  const quotas = [...v2, ...v1].map(([quota, period]) => Number(quota) / Number(period)).filter((cores) => cores > 0);
  return Math.ceil(Math.min(...quotas));
}

/** A parent's quota binds its children too. A container may see its own group as the mount itself, whatever the path says. */
function groupAndParents(mount: string, path = ""): string[] {
  const names = path.split("/").filter((name) => name !== "");
  return [mount, ...names.map((_, i) => join(mount, ...names.slice(0, i + 1)))];
}

/** A file that cannot be read sets no quota. */
function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}
