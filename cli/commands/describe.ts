// respack describe

import type { CommandDescription } from "../../protocol/description.js";
import { printable, SetupError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { wireName } from "../../protocol/resp/request.js";
import { type Program, parseFlags } from "../flags.js";
import { TypeModel } from "../generate/type-model.js";
import { typeScriptOf } from "../generate/typescript-client.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { fetchDescription, NO_COMMANDS, REMOTE_FLAGS } from "../remote.js";

const PROGRAM: Program = {
  name: "describe",
  usage: "[command-or-group...] [flags]\n\nLists the commands that the caller may use.",
  flags: { ...REMOTE_FLAGS, json: { help: "Print everything, with the JSON Schemas, as JSON." } },
};

/** A command's signature, and under it what else a caller should know. */
export function summaryOf(command: CommandDescription): string {
  const model = new TypeModel();
  const type = (schema: CommandDescription["returns"]): string => typeScriptOf(model.typeOf(schema, command.name));
  const args = command.arguments.map(({ name, schema, optional, rest }) =>
    rest
      ? `...${name}: ${typeScriptOf({ kind: "list", of: model.typeOf(schema, command.name) })}`
      : `${name}${optional ? "?" : ""}: ${type(schema)}`,
  );
  const codes = Object.keys(command.errors);
  const notes = [
    command.description,
    command.receives && `Receives a stream of ${type(command.receives)}.`,
    codes.length > 0 && `Errors: ${codes.join(", ")}.`,
    command.requiresAuth && "Needs a login.",
    command.idempotent && "Idempotent.",
  ].filter(Boolean);
  const signature = `${command.name}(${args.join(", ")}): ${command.yields ? `stream of ${type(command.yields)}` : type(command.returns)}`;
  const lines = [
    signature,
    ...notes
      .join(" ")
      .split("\n")
      .filter(Boolean)
      .map((line) => `    ${line}`),
  ];
  return lines.map((line) => printable(line, 2000)).join("\n");
}

/** The command of this name, or those of the group. */
export const commandsUnder = (commands: CommandDescription[], name: string): CommandDescription[] =>
  commands.filter((command) => wireName(`${command.name}.`).startsWith(wireName(`${name}.`)));

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  exitQuietlyOnClosedPipe();
  const all = await fetchDescription(parsed);
  const named = parsed.positionals.flatMap((name) => {
    const found = commandsUnder(all, name);
    if (found.length === 0)
      throw new SetupError(`The server has no command ${printable(name)} that this caller may use.`);
    return found;
  });
  const commands = named.length > 0 ? named : all;
  if (parsed.values.json === "true") console.log(stringifyJson({ commands }));
  else console.log(commands.map(summaryOf).join("\n") || NO_COMMANDS);
}
