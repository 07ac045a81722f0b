// respack generate

import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { openApiOf } from "../../gateway/routes/openapi.js";
import type { Contract } from "../../protocol/contract/contract.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { APP_FLAGS, contractIn } from "../contract/sources.js";
import { warnOfGaps } from "../contract/warnings.js";
import { type Program, parseFlags } from "../flags.js";
import { goClient } from "../generate/go-client.js";
import { pythonClient } from "../generate/python-client.js";
import { typeScriptClient } from "../generate/typescript-client.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { NO_COMMANDS, REMOTE_FLAGS } from "../remote.js";

const PROGRAM: Program = {
  name: "generate",
  usage: `go|python|typescript|openapi [flags]

Prints a typed client, or an OpenAPI document. With --app it has all of an app's commands.
From a server it has the commands that the caller may use, so log in to get them all.`,
  flags: {
    ...REMOTE_FLAGS,
    out: { placeholder: "FILE", help: "Write it here instead." },
    package: { placeholder: "NAME", help: "The name of the Go package. Default: api." },
    ...APP_FLAGS,
  },
};

const WRITERS: ReadonlyMap<string, (contract: Contract, packageName?: string) => string> = new Map([
  ["go", goClient],
  ["python", pythonClient],
  ["typescript", typeScriptClient],
  ["openapi", (contract) => `${JSON.stringify(openApiOf(contract, "", true), undefined, 2)}\n`],
]);

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const write = WRITERS.get(parsed.positionals.join(" "));
  if (write === undefined)
    throw new SetupError("Name the language: respack generate go, python, typescript or openapi.");
  const contract = await contractIn(parsed);
  if (contract.commands.length === 0)
    throw new SetupError(parsed.values.app ? "The app has no typed command." : NO_COMMANDS);
  warnOfGaps(contract);
  const source = write(contract, parsed.values.package);
  const { out } = parsed.values;
  if (out === undefined) {
    exitQuietlyOnClosedPipe();
    process.stdout.write(source);
    return;
  }
  try {
    mkdirSync(dirname(out), { recursive: true });
    writeFileSync(out, source);
  } catch (error) {
    throw new SetupError(`--out cannot be written: ${messageOf(error)}`);
  }
}
