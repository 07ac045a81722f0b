// `npm run serve --workers 6` lacks the `--`, so npm keeps the flag: the script gets the argument `6`, and
// npm_config_workers=true in its environment. With `--workers=6` it gets npm_config_workers=6. This puts the flags back.

import { SetupError } from "../protocol/errors.js";
import { flagOf } from "../server/settings/settings.js";
import type { Parsed, Program } from "./flags.js";

export function restoreNpmFlags({ flags }: Program, parsed: Parsed, env: NodeJS.ProcessEnv): void {
  if (env.npm_command !== "run" && env.npm_command !== "run-script" && env.npm_command !== "start") return;
  const orphans: string[] = [];
  for (const [name, { placeholder }] of Object.entries(flags)) {
    const value = env[`npm_config_${flagOf(name).slice(2).replaceAll("-", "_")}`];
    if (value === undefined) continue;
    if (placeholder !== undefined && value === "true") orphans.push(name);
    else parsed.values[name] = value === "" ? "false" : value;
  }
  if (orphans.length === 0) return;
  if (orphans.length > 1 || parsed.positionals.length < 2) {
    const example = orphans.map((name) => `${flagOf(name)} ${flags[name].placeholder}`).join(" ");
    throw new SetupError(
      `npm kept ${orphans.map(flagOf).join(" and ")} for itself, and lost which value belongs where. Put -- first:\n` +
        `  npm run ${env.npm_lifecycle_event} -- ${example}`,
    );
  }
  parsed.values[orphans[0]] = parsed.positionals.pop();
}
