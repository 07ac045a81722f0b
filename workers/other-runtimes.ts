// What cannot work under Bun or Deno is refused at start, in place of an obscure failure later.

import { SetupError } from "../protocol/errors.js";
import type { Settings } from "../server/settings/settings.js";

/** Node loads any other app by itself. */
export const needsHooks = (file: string, { watch, import: preloads }: Settings): boolean =>
  !/\.[cm]js$/.test(file) || watch === true || preloads !== undefined;

export function checkHooksWork(): void {
  if (process.versions.bun === undefined) return;
  throw new SetupError(
    'Bun lacks the module hooks that respack loads this app with. Serve an .mjs file, such as one that holds export { default } from "./app.ts", without --watch or --import. Or use Node.',
  );
}

/** Deno's threads have no module hooks, and in a cluster worker they fail as they start. */
export function checkThreadsWork(file: string, settings: Settings): void {
  if (process.versions.deno === undefined || (settings.workers === 0 && !needsHooks(file, settings))) return;
  throw new SetupError(
    "Under Deno, offloaded commands need an .mjs app and --workers 0, without --import. Or use Node.",
  );
}
