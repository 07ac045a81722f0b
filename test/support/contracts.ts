// Contracts of apps that are written in a test, as they are after a trip through a file.

import { defineApp } from "respack";
import { contractText } from "#dist/cli/contract/file";
import { checkContract } from "#dist/cli/contract/file-check";
import { contractOf } from "#dist/protocol/contract/contract";
import { describeApp } from "#dist/server/builtins/describe";
import { compile } from "#dist/server/compile";
import { flagOf, resolveSettings } from "#dist/server/settings/settings";

const settings = resolveSettings({}, {}, flagOf);

export async function contractFor(commands, rest = {}) {
  const compiled = await compile(defineApp({ commands, authenticate: () => true, ...rest }), settings, "app.ts");
  return checkContract(JSON.parse(contractText(contractOf(describeApp(compiled.spec, compiled.commands)))));
}
