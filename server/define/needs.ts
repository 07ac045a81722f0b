// The types that check what each command and middleware needs against what the app provides.

import type { Command } from "../../contract/command.js";
import type { Middleware } from "./context.js";
import type { RawCommand } from "./raw-command.js";

/** Commands by name. A nested group's names are joined with dots. */
export interface CommandGroup {
  readonly [name: string]: Command | RawCommand | CommandGroup;
}

/** Marks an app whose middleware is not known one by one, and so may add anything. */
export type Open = { "~open": true };

type Unmet<Needs, Has> = {
  [Key in keyof Needs]-?: Has extends Pick<Needs, Key> ? never : Key;
}[keyof Needs];

// Checked command by command, so that the cost grows in step with the app and an error points at its command.
export type Satisfied<Group, Has> = { [Name in keyof Group]: Met<Group[Name], Has> };

export type Met<Item, Has> = "~raw" extends keyof Item
  ? Item extends RawCommand<infer Needs>
    ? Provides<Has, Needs>
    : never
  : Item extends Command<infer Needs>
    ? Provides<Has, Needs>
    : Satisfied<Item, Has>;

type Provides<Has, Needs> = Has extends (Has extends Open ? Pick<Needs, keyof Needs & keyof Has> : Needs)
  ? unknown
  : { "the app does not provide what this command needs as": Unmet<Needs, Has> };

export type AddedBy<List> = List extends readonly [Middleware<never, infer Added>, ...infer Others]
  ? Added & AddedBy<Others>
  : unknown;

/** What a list must be, if each of its entries gets `Ctx` and what the entries before it add. */
export type InOrder<List, Ctx> = List extends readonly [infer First, ...infer Others]
  ? readonly [Middleware<Ctx>, ...InOrder<Others, Ctx & AddedBy<[First]>>]
  : List extends readonly []
    ? readonly []
    : readonly Middleware<Ctx>[];

/** Stands for a function that needs more of its context than one that is written in its place would get. A second test checks those needs. */
export type Needy = { readonly length: number };
