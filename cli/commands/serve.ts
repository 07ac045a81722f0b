// respack serve: flags and signals around a running server.

import { existsSync } from "node:fs";
import { errorFields } from "../../protocol/error-fields.js";
import { printable, SetupError } from "../../protocol/errors.js";
import { flagOf, resolveSettings, SETTING_NAMES, SETTINGS } from "../../server/settings/settings.js";
import { REPORT_GRACE_MS } from "../../workers/backend.js";
import { handInspectorOver, workersForDebugger } from "../../workers/cluster/inspector.js";
import { locateApp } from "../../workers/loading/load-app.js";
import { flushOutput } from "../../workers/log/output.js";
import { RunningServer } from "../../workers/running-server.js";
import { type Flag, type Program, parseFlags } from "../flags.js";
import { restoreNpmFlags } from "../npm-flags.js";
import { onStopSignal } from "../signals.js";

const USUAL_APPS = ["app.ts", "app.js", "app.mts", "app.mjs", "app.cjs"];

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
  const repeated = SETTING_NAMES.filter((name) => SETTINGS[name].kind.repeatable && name in parsed.lists);
  const options = { ...parsed.values, ...Object.fromEntries(repeated.map((name) => [name, parsed.lists[name]])) };
  const forDebugger = process.env.RESPACK_WORKERS ? undefined : workersForDebugger();
  const workers = forDebugger === 0 && "watch" in options ? 1 : forDebugger;
  const settings = resolveSettings({ workers, ...options }, process.env, flagOf);
  if (settings.workers > 0) handInspectorOver();
  if (app === undefined) {
    throw new SetupError(
      "There is no app.ts here. `respack init` writes one. To serve another file, name it: respack serve path/to/app.ts",
    );
  }
  const server = new RunningServer(locateApp(app), settings);
  onStopSignal(
    server.log,
    () => server.close().catch(() => {}),
    () => server.kill(),
  );
  // On Windows this signal says that the console has been closed, and that the process has about ten seconds left.
  process.on(
    "SIGHUP",
    () => void (process.platform === "win32" ? server.close().catch(() => {}) : server.reloadAndLog()),
  );
  let exitCode = 0;
  // No other worker can take this one's place, but the calls in flight can finish.
  const stopInOrder = (error: Error, origin: string): void => {
    const { host } = server;
    const exit = (): void => void flushOutput().then(() => process.exit(1));
    exitCode = 1;
    const errorId = host?.reportUncaught(error);
    server.log.error(
      { errorId, error: errorFields(error) },
      "The server is ending, because nothing caught this error.",
    );
    if (origin === "unhandledRejection") server.close().catch(() => {});
    else if (host?.mayBeReporting) {
      setTimeout(exit, REPORT_GRACE_MS);
      host.halt();
    } else exit();
  };
  if (settings.workers === 0) process.on("uncaughtException", stopInOrder);
  await Promise.all([server.start(), server.closed]);
  process.exit(exitCode);
}
