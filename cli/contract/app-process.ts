// The process in which an app is loaded for its description. No hook runs, and nothing is served.

import { explain } from "../../protocol/error-fields.js";
import { SetupError } from "../../protocol/errors.js";
import { describeApp } from "../../server/builtins/describe.js";
import { compile } from "../../server/compile.js";
import { flagOf, resolveSettings } from "../../server/settings/settings.js";
import { loadApp } from "../../workers/loading/load-app.js";

const [path, options] = process.argv.slice(2);
const answer = (message: object): unknown =>
  process.send?.({ respack: message }, undefined, undefined, () => process.exit());
// An app that connects to something as it loads may fail to, which is no reason not to describe it.
process.on("unhandledRejection", () => {});
process.on("disconnect", () => process.exit());
try {
  const settings = resolveSettings(JSON.parse(options), process.env, flagOf);
  const { spec, commands } = await compile(await loadApp(path, {}, settings), settings, path);
  answer({ description: describeApp(spec, commands) });
} catch (error) {
  answer({ failure: error instanceof SetupError ? error.message : explain(error) });
}
