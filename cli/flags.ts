// Reads a subcommand's flags, and writes its --help.

import { printable, SetupError } from "../protocol/errors.js";
import { flagOf } from "../server/settings/settings.js";

export interface Flag {
  /** Stands for the value in --help. A toggle has none. */
  placeholder?: string;
  help: string;
  /** For a toggle that is on unless it is turned off. */
  negated?: boolean;
}

export interface Program {
  name: string;
  /** What follows the name in the usage line, and then what the subcommand does. */
  usage: string;
  flags: Record<string, Flag>;
}

export interface Parsed {
  values: Record<string, string | undefined>;
  /** Every value of each flag, in order. `values` has only the last. */
  lists: Record<string, string[]>;
  positionals: string[];
}

/** Gives undefined after printing the help. Only `--` starts a flag, so `-1` is an argument. */
export function parseFlags(program: Program, args: string[]): Parsed | undefined {
  const byFlag = new Map(Object.keys(program.flags).map((name) => [flagOf(name), name]));
  const parsed: Parsed = { values: {}, lists: {}, positionals: [] };
  for (let i = 0; i < args.length; i++) {
    const arg = args[i];
    if (arg === "--") {
      parsed.positionals.push(...args.slice(i + 1));
      break;
    }
    if (arg === "--help" || arg === "-h") {
      console.log(helpOf(program));
      return undefined;
    }
    if (!arg.startsWith("--")) {
      parsed.positionals.push(arg);
      continue;
    }
    const [flag, attached] = arg.split(/=(.*)/s);
    const name = byFlag.get(flag);
    const opposite = byFlag.get(flag.replace(/^--no-/, "--"));
    if (name !== undefined) {
      const { placeholder } = program.flags[name];
      const value = attached ?? (placeholder === undefined ? "true" : args[++i]);
      if (value === undefined || (attached === undefined && value.startsWith("--"))) {
        throw new SetupError(`${flag} needs a value: ${flag} ${placeholder}`);
      }
      parsed.values[name] = value;
      parsed.lists[name] = [...(parsed.lists[name] ?? []), value];
    } else if (opposite !== undefined && program.flags[opposite].placeholder === undefined && attached === undefined) {
      parsed.values[opposite] = "false";
    } else {
      throw new SetupError(
        `${printable(flag)} is no flag of respack ${program.name}. See respack ${program.name} --help.`,
      );
    }
  }
  return parsed;
}

function helpOf({ name, usage, flags }: Program): string {
  const rows = Object.entries(flags).map(([key, { placeholder, help, negated }]) => [
    `${flagOf(key).replace("--", negated ? "--[no-]" : "--")} ${placeholder ?? ""}`,
    help,
  ]);
  const width = Math.max(...rows.map(([left]) => left.length));
  return `Usage: respack ${name} ${usage}\n\n${rows.map(([left, help]) => `  ${left.padEnd(width)}  ${help}`).join("\n")}`;
}
