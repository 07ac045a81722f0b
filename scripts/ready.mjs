// Installs and builds whatever is missing or out of date, so that any npm script works first in a fresh clone.
// It also installs the packages in the folders that it is given.

import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));

function run(command, args, cwd) {
  const { status } = spawnSync(command, args, {
    cwd,
    stdio: ["ignore", 2, 2],
    shell: command === "npm" && process.platform === "win32",
  });
  if (status !== 0) {
    console.error(`${[command, ...args].join(" ")} failed.`);
    process.exit(1);
  }
}

/** Does `work` unless `stamp` shows that it was done for these very files. */
function unlessDone(stamp, files, work) {
  const hash = createHash("sha256");
  for (const file of files) hash.update(file.slice(root.length)).update(readFileSync(file));
  const digest = hash.digest("hex");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === digest) return;
  work();
  writeFileSync(stamp, digest);
}

function install(folder, installed) {
  unlessDone(join(folder, "node_modules/.respack-ready"), [join(folder, "package-lock.json")], () => {
    if (!installed) run("npm", ["ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"], folder);
  });
}

function build() {
  const config = join(root, "tsconfig.json");
  const sources = JSON.parse(readFileSync(config, "utf8")).include.flatMap((entry) => {
    const path = join(root, entry);
    return entry.endsWith(".ts")
      ? path
      : readdirSync(path, { recursive: true })
          .filter((name) => name.endsWith(".ts"))
          .map((name) => join(path, name));
  });
  unlessDone(join(root, "dist/.built"), [config, ...sources.sort()], () => {
    rmSync(join(root, "dist"), { recursive: true, force: true });
    run(process.execPath, [join(root, "node_modules/typescript/bin/tsc")], root);
    run(process.execPath, [join(root, "scripts/commonjs.mjs"), join(root, "dist")], root);
    // The one file of the OpenAPI viewer that the gateway serves, so that its whole package need not be installed.
    const viewer = ["LICENSE.txt", "dist/rapidoc-min.js.LICENSE.txt", "dist/rapidoc-min.js"];
    for (const name of viewer)
      cpSync(join(root, "node_modules/rapidoc", name), join(root, "dist/gateway/rapidoc", basename(name)));
    chmodSync(join(root, "dist/cli/main.js"), 0o755);
  });
}

// `prepare` runs at the end of an install, which must not start another.
install(root, process.env.npm_lifecycle_event === "prepare" && existsSync(join(root, "node_modules/typescript")));
build();
for (const folder of process.argv.slice(2)) install(join(root, folder), false);
