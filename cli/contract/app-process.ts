// The process in which an app or a contract is loaded for its description. No hook runs, and nothing is served.

import { types } from "node:util";
import { describeAll } from "../../contract/describe.js";
import { commandsOf } from "../../contract/tree.js";
import type { CommandDescription } from "../../protocol/description.js";
import { explain } from "../../protocol/error-fields.js";
import { SetupError } from "../../protocol/errors.js";
import { describeApp } from "../../server/builtins/describe.js";
import { compile } from "../../server/compile.js";
import { isApp } from "../../server/define/app.js";
import { flagOf, resolveSettings, type Settings } from "../../server/settings/settings.js";
import { loadExport } from "../../workers/loading/load-app.js";

const [path, options] = process.argv.slice(2);
const answer = (message: object): unknown =>
  process.send?.({ respack: message }, undefined, undefined, () => process.exit());
// An app that connects to something as it loads may fail to, which is no reason not to describe it.
process.on("unhandledRejection", () => {});
process.on("disconnect", () => process.exit());

/** A module gives its contract as its default export, or under the name `contract`. */
async function describeContract(found: unknown, settings: Settings): Promise<CommandDescription[]> {
  const isModule = types.isModuleNamespaceObject(found) || (found as { __esModule?: boolean }).__esModule;
  const tree = isModule ? (found as { contract?: unknown }).contract : found;
  const commands = tree === undefined ? [] : commandsOf(tree);
  if (commands.length === 0)
    throw new SetupError(
      `${path} exports no app and no contract. End it with: export default defineApp({ commands }), or export default contract`,
    );
  // Compiling it with handlers that do nothing finds the same mistakes as in an app.
  const finished = commands.map(([name, spec]) => [
    name,
    { "~command": { ...spec, keepsKeys: false, middleware: [], handler() {} } },
  ]);
  await compile({ "~app": { commands: Object.fromEntries(finished), identify() {} } }, settings, path);
  return describeAll(commands);
}

try {
  const settings = resolveSettings(JSON.parse(options), process.env, flagOf);
  const found = await loadExport(path, {}, settings);
  if (isApp(found)) {
    const { spec, commands } = await compile(found, settings, path);
    answer({ description: describeApp(spec, commands) });
  } else answer({ description: { commands: await describeContract(found, settings) } });
} catch (error) {
  answer({ failure: error instanceof SetupError ? error.message : explain(error) });
}
