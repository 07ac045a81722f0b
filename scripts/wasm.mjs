// Compiles protocol/bytes/utf8.wat into protocol/bytes/utf8-module.ts. With --check, it fails if that is out of date instead.

import { readFileSync, writeFileSync } from "node:fs";
import loadWabt from "wabt";

const target = new URL("../protocol/bytes/utf8-module.ts", import.meta.url);
const source = readFileSync(new URL("../protocol/bytes/utf8.wat", import.meta.url), "utf8");
const module = (await loadWabt()).parseWat("utf8.wat", source, { simd: true });
module.validate();
const lines = Buffer.from(module.toBinary({}).buffer)
  .toString("base64")
  .match(/.{1,116}/g);
const content = `// Written by \`npm run wasm\` from utf8.wat.\n\nexport const UTF8_MODULE: string = \`\n${lines.join("\n")}\`;\n`;

if (!process.argv.includes("--check")) writeFileSync(target, content);
else if (readFileSync(target, "utf8") !== content) {
  console.error("protocol/bytes/utf8-module.ts is out of date. Run npm run wasm.");
  process.exit(1);
}
