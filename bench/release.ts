// The last release, built from the project's history, so that a run can measure it beside today's code.

import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";

export const RELEASE = { version: "0.2", commit: "d2e1019" };

export const ROOT: string = fileURLToPath(new URL("../..", import.meta.url));

/** The apps that both releases serve, with what those import. They are today's, so that both do the same work. */
const APPS = ["examples/demo", "bench/peers/respack.ts", "bench/service.ts", "bench/users.ts"];

/** Gives the release's folder. It uses today's dependencies, and inside it `respack` names the release. */
export function builtRelease(): string {
  const folder = join(ROOT, "bench/dist", `release-${RELEASE.commit}`);
  if (!existsSync(folder)) {
    const draft = `${folder}-draft`;
    rmSync(draft, { recursive: true, force: true });
    mkdirSync(draft, { recursive: true });
    execFileSync("tar", ["-x", "--exclude=test", "--exclude=bench", "-C", draft], { input: archive() });
    symlinkSync(relative(draft, join(ROOT, "node_modules")), join(draft, "node_modules"));
    execFileSync(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc"), "--noCheck"], { cwd: draft });
    renameSync(draft, folder);
  }
  for (const path of APPS) cpSync(join(ROOT, path), join(folder, path), { recursive: true });
  return folder;
}

function archive(): Buffer {
  try {
    return execFileSync("git", ["archive", RELEASE.commit], { cwd: ROOT, maxBuffer: 1 << 28, stdio: "pipe" });
  } catch (cause) {
    throw new Error(`This suite needs git, and the commit ${RELEASE.commit}, which a shallow clone lacks.`, { cause });
  }
}
