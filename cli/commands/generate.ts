// respack generate

import { writeFileSync } from "node:fs";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { type Program, parseFlags } from "../flags.js";
import { pythonClient } from "../generate/python-client.js";
import { typeScriptClient } from "../generate/typescript-client.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { fetchDescription, NO_COMMANDS, REMOTE_FLAGS } from "../remote.js";

const PROGRAM: Program = {
  name: "generate",
  usage:
    "python|typescript [flags]\n\nPrints a typed client for the commands that the caller may use. Log in to get them all.",
  flags: { ...REMOTE_FLAGS, out: { placeholder: "FILE", help: "Write the client here instead." } },
};

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const language = parsed.positionals.join(" ");
  const write = language === "python" ? pythonClient : language === "typescript" ? typeScriptClient : undefined;
  if (write === undefined)
    throw new SetupError("Name the language: respack generate python, or respack generate typescript.");
  const commands = await fetchDescription(parsed);
  if (commands.length === 0) throw new SetupError(NO_COMMANDS);
  const source = write(commands);
  const { out } = parsed.values;
  if (out === undefined) {
    exitQuietlyOnClosedPipe();
    process.stdout.write(source);
    return;
  }
  try {
    writeFileSync(out, source);
  } catch (error) {
    throw new SetupError(`--out cannot be written: ${messageOf(error)}`);
  }
}
