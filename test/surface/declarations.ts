// The declarations of every entry point, and of every type that they mention, as API Extractor reports them.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Extractor, ExtractorConfig } from "@microsoft/api-extractor";
import { project, ROOT } from "../support/servers.js";

/** With `skipLibCheck` the report is the same, but the declarations are not type-checked, which is most of the cost. */
export function declarations({ skipLibCheck = false } = {}) {
  const { exports } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const entries = Object.entries(exports)
    .filter(([, files]) => files.default)
    .map(([name, files]) => [join("respack", name).replace("/", "_"), join(ROOT, files.default)]);
  // One module with a namespace for each entry point, so that a type which several of them share is listed once.
  using folder = project({
    "package.json": '{ "name": "respack", "type": "module" }',
    "all.d.ts": entries.map(([name, file]) => `import * as ${name} from "${file}";\nexport { ${name} };\n`).join(""),
  });
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: folder.file("package.json"),
    configObject: {
      projectFolder: folder.path,
      mainEntryPointFilePath: "all.d.ts",
      newlineKind: "lf",
      compiler: {
        skipLibCheck,
        overrideTsconfig: {
          compilerOptions: { module: "nodenext", strict: true, skipLibCheck },
          files: [folder.file("all.d.ts")],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: "all",
        reportFolder: ".",
        reportTempFolder: "temp",
        includeForgottenExports: true,
      },
    },
  });
  const { errorCount } = Extractor.invoke(config, {
    localBuild: true,
    messageCallback: (message) => (message.handled = true),
  });
  if (errorCount > 0) throw new Error("API Extractor could not read dist/.");
  return /```ts\n(.*)```/s.exec(folder.read("all.api.md"))[1].trim();
}
