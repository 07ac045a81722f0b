// Finds the compiler of the app's own zod, since respack has no zod of its own.

import { createRequire } from "node:module";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { isDeepStrictEqual } from "node:util";
import type { Compiled } from "./adapter.js";
import type { Zod4 } from "./zod4-outline.js";

interface ZodCore {
  version?: object;
  globalConfig?: { jitless?: boolean };
  compileFn?(schema: Zod4): Compiled;
}

const cores = new Map<string, Promise<ZodCore | undefined>>();

/** zod comes as CommonJS and as ES modules. This takes the form that the app has already loaded. */
async function loadCore(from: string): Promise<ZodCore | undefined> {
  try {
    const require = createRequire(from);
    const path = require.resolve("zod/v4/core");
    return require.cache[path]?.exports ?? (await import(pathToFileURL(path.replace(/\.cjs$/, ".js")).href));
  } catch {
    return undefined;
  }
}

/** Gives zod's compiled form of a schema, if the schema's release of zod has a compiler and the schema suits it. */
export async function compileZod(schema: Zod4, appPath: string | undefined): Promise<Compiled | undefined> {
  for (const from of [appPath ?? join(process.cwd(), "app.js"), import.meta.url]) {
    if (!cores.has(from)) cores.set(from, loadCore(from));
    const core = await cores.get(from);
    if (core === undefined || !isDeepStrictEqual(core.version, schema._zod.version)) continue;
    try {
      return core.globalConfig?.jitless ? undefined : core.compileFn?.(schema);
    } catch {
      return undefined;
    }
  }
  return undefined;
}
