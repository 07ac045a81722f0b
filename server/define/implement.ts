// implement(): gives each command of a contract its handler.

import { type Command, type CommandSpec, type Draft, type Drafted, isRecord } from "../../contract/command.js";
import { type ContractTree, commandsOf, isUnfinished, type Unfinished } from "../../contract/tree.js";
import { SetupError } from "../../protocol/errors.js";
import type { Context } from "./context.js";
import type { Needy } from "./needs.js";

/** What gives types to the handlers that are written in place. `Checked` is the stricter test. */
type Handlers<Tree> = {
  readonly [Name in keyof Tree]: Tree[Name] extends Unfinished<infer Needs, infer D>
    ? Drafted<Needs, D>["handler"] | Command | Needy
    : Handlers<Tree[Name]>;
};

/** What a handler needs of the app, going by the type that it gives its `ctx`. */
type NeedsOf<Handler, D extends Draft> = Handler extends (args: never, ctx: infer Ctx) => unknown
  ? { [Key in Exclude<keyof Ctx, keyof Context | keyof D["added"]>]: Ctx[Key] } & (Ctx extends { user: infer User }
      ? unknown extends User
        ? unknown
        : { user: NonNullable<User> }
      : unknown)
  : unknown;

/** What `Given` must be. */
type Checked<Tree, Given> = {
  readonly [Name in keyof Tree]: Tree[Name] extends Unfinished<infer Needs, infer D>
    ?
        | Command<unknown, Drafted<unknown, D, unknown>["signature"]>
        | Drafted<Needs & NeedsOf<Given[Name & keyof Given], D>, D>["handler"]
    : Checked<Tree[Name], Given[Name & keyof Given]>;
} & { readonly [Extra in Exclude<keyof Given, keyof Tree>]: "the contract has no such command" };

type Implemented<Tree, Given> = {
  readonly [Name in keyof Tree & keyof Given]: Tree[Name] extends Unfinished<infer Needs, infer D>
    ? Given[Name] extends (...given: never) => infer Result
      ? Command<Needs & NeedsOf<Given[Name], D>, Drafted<unknown, D, Result>["signature"]>
      : Given[Name]
    : Implemented<Tree[Name], Given[Name]>;
};

/** What callers rely on, which a server may not change. */
const PROMISED = ["parameters", "returns", "yields", "receives", "errors", "resume"] as const;
/** What a server may add, and may not leave out. */
const KEPT = ["requireAuth", "idempotent", "keepsKeys", "eventSource"] as const;

function join(tree: ContractTree, handlers: unknown, prefix: string, faults: string[]): object {
  const given = isRecord(handlers) ? handlers : {};
  for (const key of Object.keys(given))
    if (!Object.hasOwn(tree, key)) faults.push(`${prefix}${key} has a handler, but is not in the contract`);
  const members = Object.entries(tree).map(([key, member]) => {
    const name = prefix + key;
    const handler = Object.hasOwn(given, key) ? given[key] : undefined;
    if (!isUnfinished(member)) return [key, join(member, handler, `${name}.`, faults)];
    const declared = member["~draft"];
    if (typeof handler === "function") return [key, { "~command": { ...declared, handler } }];
    const spec = (handler as Command | undefined)?.["~command"] as CommandSpec | undefined;
    if (spec === undefined)
      faults.push(`${name} needs a handler: a function, or the contract's command finished with .run()`);
    else if (
      PROMISED.some((part) => spec[part] !== declared[part]) ||
      KEPT.some((part) => declared[part] && !spec[part])
    )
      faults.push(
        `${name} is not the contract's command; build it on that command, and leave its arguments, result and errors as they are`,
      );
    return [key, handler];
  });
  return Object.fromEntries(members);
}

/**
 * Gives an app's `commands`. A handler is a function, or for middleware and the other options of a server, the contract's own
 * command with more steps: `contract.find.use(cache).run(handler)`.
 */
export function implement<Tree extends ContractTree, Given extends Handlers<Tree>>(
  contract: Tree,
  handlers: Given &
    NoInfer<
      Handlers<Tree> extends Given ? unknown : [Given] extends [Checked<Tree, Given>] ? unknown : Checked<Tree, Given>
    >,
): Implemented<Tree, Given> {
  const faults: string[] = [];
  commandsOf(contract);
  const commands = join(contract, handlers, "", faults);
  if (faults.length > 0) throw new SetupError(`The handlers do not fit the contract: ${faults.join("; ")}.`);
  return commands as Implemented<Tree, Given>;
}
