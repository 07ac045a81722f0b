// A contract as it is written: a tree of commands that have no handlers.

import { SetupError } from "../protocol/errors.js";
import { type CommandSpec, type Draft, isRecord } from "./command.js";

/** A `command()` builder without `.run()`. */
export interface Unfinished<Needs = unknown, D extends Draft = Draft> {
  readonly "~draft": CommandSpec;
  readonly "~draftTypes"?: { needs: Needs; draft: D };
}

/** A contract: `command()` builders without `.run()`, by name. A nested group's names are joined with dots. */
export interface ContractTree {
  readonly [name: string]: Unfinished | ContractTree;
}

export const isUnfinished = (value: unknown): value is Unfinished => isRecord(value) && "~draft" in value;

const isGroup = (value: unknown): value is Record<string, unknown> =>
  isRecord(value) && !("~command" in value) && !("~standard" in value) && !("~app" in value);

/** Gives a contract's commands with their names, or throws a `SetupError`. */
export function commandsOf(
  tree: unknown,
  path: string[] = [],
  outer: unknown[] = [],
): [name: string, spec: CommandSpec][] {
  if (path.length > 0 && isUnfinished(tree)) return [[path.join("."), tree["~draft"]]];
  if (isGroup(tree) && !isUnfinished(tree) && !outer.includes(tree))
    return Object.entries(tree).flatMap(([key, member]) => commandsOf(member, [...path, key], [...outer, tree]));
  if (path.length === 0) throw new SetupError("A contract is an object of command() builders without .run().");
  throw new SetupError(
    `The contract's ${path.join(".")} must be a command() builder without .run(), or a group of those.`,
  );
}
