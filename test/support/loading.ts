// Small projects for the tests of loading.

import { connect } from "respack/client";
import { served } from "./servers.js";

export const tsconfig = (options = {}, rest = {}) =>
  JSON.stringify({ compilerOptions: { target: "es2022", module: "nodenext", ...options }, ...rest });

/** An app that answers with what `value()` of value.ts gives, in the worker or in a thread. */
export const APP = `import { command, defineApp } from "respack";
import { value } from "./value.js";
export default defineApp({ commands: { here: command().run(() => value()), there: command().offload().run(() => value()) } });`;

/** Serves a folder's app, and gives the answer to one call. */
export async function answerOf(
  folder,
  { app = "app.ts", flags = ["--workers", "0"], command = "here", env = {} } = {},
) {
  await using server = await served(app, ["--expose-errors", ...flags], { cwd: folder.path, env });
  await using client = await connect(server.url);
  return await client[command]();
}
