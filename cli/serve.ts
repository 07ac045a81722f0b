// respack serve: flags and signals around a running server.

import { existsSync } from "node:fs";
import { printable, SetupError } from "../protocol/errors.js";
import { flagOf, resolveSettings, SETTING_NAMES, SETTINGS } from "../server/settings.js";
import { locateApp } from "../workers/load-app.js";
import { RunningServer } from "../workers/running-server.js";
import { type Flag, type Program, parseFlags } from "./flags.js";
import { restoreNpmFlags } from "./npm-flags.js";

const USUAL_APPS = ["app.ts", "app.js", "app.mts", "app.mjs", "app.cjs"];
/** Under `npm run`, one Ctrl-C arrives twice: from the terminal, and from npm. */
const ECHO_MS = 1000;

const flags = SETTING_NAMES.map((name): [string, Flag] => {
  const { kind, initial, computed, help } = SETTINGS[name];
  const shown = kind.placeholder === undefined ? undefined : (initial ?? computed);
  return [
    name,
    { placeholder: kind.placeholder, help: shown ? `${help} Default: ${shown}.` : help, negated: initial === "true" },
  ];
});

const PROGRAM: Program = {
  name: "serve",
  usage: `[app] [flags]

Serves the default export of a TypeScript or JavaScript file (app.ts, unless one is named).
Each flag can also be set in the environment: --max-request as RESPACK_MAX_REQUEST.`,
  flags: Object.fromEntries(flags),
};

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  restoreNpmFlags(PROGRAM, parsed, process.env);
  const [app = USUAL_APPS.find((file) => existsSync(file)), extra] = parsed.positionals;
  if (extra !== undefined)
    throw new SetupError(`respack serve takes one app, but also got "${printable(extra)}". See respack serve --help.`);
  const settings = resolveSettings(parsed.values, process.env, flagOf);
  if (app === undefined) {
    throw new SetupError(
      "There is no app.ts here. Name a file that ends in `export default defineApp({ commands })`: respack serve path/to/app.ts",
    );
  }
  const server = new RunningServer(locateApp(app), settings);
  handleSignals(server);
  await Promise.all([server.start(), server.closed]);
  process.exit(0);
}

function handleSignals(server: RunningServer): void {
  let stoppingSince: number | undefined;
  const stop = (signal: NodeJS.Signals): void => {
    if (stoppingSince === undefined) {
      stoppingSince = Date.now();
      server.log.info(`Stopping on ${signal}, once the calls in flight have finished.`);
      server.close().catch(() => {});
    } else if (signal === "SIGINT" && Date.now() - stoppingSince > ECHO_MS) {
      server.kill();
      process.exit(130);
    }
  };
  process.on("SIGTERM", stop).on("SIGINT", stop);
  process.on("SIGHUP", () => void server.reloadAndLog());
}
