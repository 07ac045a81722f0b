// respack describe

import { type Contract, contractOf } from "../../protocol/contract/contract.js";
import type { CommandDescription } from "../../protocol/description.js";
import { printable, SetupError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { wireName } from "../../protocol/resp/request.js";
import { contractText } from "../contract/file.js";
import { APP_FLAGS, contractIn } from "../contract/sources.js";
import { warnOfGaps } from "../contract/warnings.js";
import { type Program, parseFlags } from "../flags.js";
import { TypeModel } from "../generate/type-model.js";
import { typeScriptOf } from "../generate/typescript-client.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { fetchDescription, NO_COMMANDS, REMOTE_FLAGS } from "../remote.js";

const PROGRAM: Program = {
  name: "describe",
  usage:
    "[command-or-group...] [flags]\n\nLists the commands that the caller may use, or with --app all of an app's commands.",
  flags: {
    ...REMOTE_FLAGS,
    json: { help: "Print everything, with the JSON Schemas, as JSON. With --app, that is the contract." },
    ...APP_FLAGS,
  },
};

/** A command's signature, and under it what else a caller should know. */
function entryOf(command: CommandDescription, model: TypeModel): string {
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
    command.keepsKeys && "Takes an idempotency key.",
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

/** Each command's entry, and then each named type that they use. */
export function summaryOf(contract: Contract): string {
  const model = new TypeModel(contract);
  const entries = contract.commands.map((command) => entryOf(command, model));
  return [
    ...entries,
    ...model.named.map(({ name, type }) => printable(`type ${name} = ${typeScriptOf(type)}`, 2000)),
  ].join("\n");
}

/** The command of this name, or those of the group. */
export const commandsUnder = (commands: CommandDescription[], name: string): CommandDescription[] =>
  commands.filter((command) => wireName(`${command.name}.`).startsWith(wireName(`${name}.`)));

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  exitQuietlyOnClosedPipe();
  const isJson = parsed.values.json === "true";
  if (parsed.values.app !== undefined) {
    const contract = chosen(await contractIn(parsed), parsed.positionals);
    warnOfGaps(contract);
    console.log(isJson ? contractText(contract) : summaryOf(contract) || "The app has no typed command.");
    return;
  }
  const description = chosen(await fetchDescription(parsed), parsed.positionals);
  console.log(isJson ? stringifyJson(description) : summaryOf(contractOf(description)) || NO_COMMANDS);
}

function chosen<App extends { commands: CommandDescription[] }>(app: App, names: string[]): App {
  const commands = names.flatMap((name) => {
    const found = commandsUnder(app.commands, name);
    if (found.length === 0) throw new SetupError(`There is no command ${printable(name)} that this caller may use.`);
    return found;
  });
  return names.length === 0 ? app : { ...app, commands: [...new Set(commands)] };
}
