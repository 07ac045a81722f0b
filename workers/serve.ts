import { SetupError } from "../protocol/errors.js";
import { type App, isApp } from "../server/define/app.js";
import type { PinoLogger } from "../server/define/log.js";
import { resolveSettings, type ServeOptions } from "../server/settings/settings.js";
import type { StandIns } from "./backend.js";
import type { Server } from "./running-server.js";

/** In a bundle, this is the bundle's URL, or undefined. */
const isBundled = (): boolean => !/\/workers\/serve\.[jt]s\b/.test(import.meta.url);

const bundledError = (cause?: unknown): SetupError =>
  new SetupError(
    "respack has been bundled into this program, and cannot find its own files. Leave it out of the bundle, as with esbuild's --external:respack.",
    { cause },
  );

/**
 * Serves an app, and resolves once it is ready. Given the path of the app's module, it serves on workers;
 * given the app itself, in this process. It handles no signals: call `close()` or `reload()` from your own handlers.
 */
export function serve(app: App | string | URL, options: ServeOptions = {}): Promise<Server> {
  return serveWith(app, options, undefined);
}

export async function serveWith(
  app: App | string | URL,
  { logger: given, ...options }: ServeOptions,
  standIns: StandIns | undefined,
): Promise<Server> {
  const logger = given as PinoLogger | undefined;
  if (logger !== undefined && !(typeof logger?.child === "function" && typeof logger.isLevelEnabled === "function"))
    throw new SetupError("The option logger must be a pino logger.");
  const inProcess = isApp(app);
  if (!inProcess && typeof app !== "string" && !(app instanceof URL)) {
    throw new SetupError("serve() needs what defineApp() returned, or the path of a module that exports it.");
  }
  if (inProcess && options.workers)
    throw new SetupError("Workers must load the app themselves. Give serve() the path of its module.");
  if (inProcess && options.import !== undefined)
    throw new SetupError("The option import loads modules before the app. Give serve() the path of the app's module.");
  const settings = resolveSettings(inProcess ? { ...options, workers: 0 } : options);
  if (settings.workers > 0 && isBundled()) throw bundledError();
  // Imported here, so that an app which only defines commands does not load what serves them.
  const [{ RunningServer }, { locateApp }] = await Promise.all([
    import("./running-server.js"),
    import("./loading/load-app.js"),
  ]).catch((error: unknown) => {
    throw isBundled() ? bundledError(error) : error;
  });
  const server = new RunningServer(inProcess ? app : locateApp(app), settings, logger, standIns);
  await server.start();
  return server;
}
