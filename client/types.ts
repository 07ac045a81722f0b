// The typed client, worked out from an app's type alone.

import type { Command, Drafted, Signature } from "../contract/command.js";
import type { ContractTree, Unfinished } from "../contract/tree.js";
import type { CLIENT_CODES, RpcError, RuntimeCode, ValidationIssue } from "../protocol/errors.js";
import type { Ext } from "../protocol/msgpack/ext.js";
import type { App } from "../server/define/app.js";

type IsAny<T> = 0 extends 1 & T ? true : false;

/** What a value is once it has crossed the wire: a Set is an array, undefined is null, and a bigint may be a number. */
export type Received<T> =
  IsAny<T> extends true
    ? T
    : unknown extends T
      ? unknown
      : T extends string | number | boolean | null | Date | Uint8Array | Ext
        ? T
        : T extends bigint
          ? number | bigint
          : // biome-ignore lint/suspicious/noConfusingVoidType: this is what a handler without a result returns
            T extends undefined | void
            ? null
            : T extends ReadonlyMap<infer Key, infer Value>
              ? [Key] extends [string]
                ? Record<string, Received<Value>>
                : Map<Received<Key>, Received<Value>> | Record<string, Received<Value>>
              : T extends ReadonlySet<infer Item>
                ? Received<Item>[]
                : T extends readonly unknown[]
                  ? number extends T["length"]
                    ? Received<T[number]>[]
                    : { -readonly [Index in keyof T]: Received<T[Index]> }
                  : T extends { toJSON(): infer Json }
                    ? Received<Json>
                    : {
                        -readonly [Key in keyof T as T[Key] extends (...args: never) => unknown
                          ? IsAny<T[Key]> extends true
                            ? Key
                            : never
                          : Key]: Field<T[Key]>;
                      };

// A key whose value is undefined is left out, so it reads as undefined and not as null.
type Field<T> = unknown extends T ? T : T extends undefined ? undefined : Received<T>;

/** What an error's data is once it has travelled as JSON. */
type AsJson<T> = T extends Date | Uint8Array ? string : T extends object ? { [Key in keyof T]: AsJson<T[Key]> } : T;

type Outcome<Sig extends Signature> = Sig["yields"] extends [infer Item]
  ? AsyncGenerator<Received<Item>, void>
  : Promise<Received<Sig["result"]>>;

/** A command on the client. `Errors` holds the data of each code that it declares. */
export type Method<Args extends unknown[], Result, Errors = unknown> = ((...args: Args) => Result) & {
  readonly "~errors"?: Errors;
};

type MethodOf<Sig extends Signature> = Method<
  Sig["receives"] extends [infer Item]
    ? [input: AsyncIterable<Item> | Iterable<Item>, ...args: Sig["args"]]
    : Sig["args"],
  Outcome<Sig>,
  Sig["errors"]
>;

type Methods<Group> = {
  readonly [Name in keyof Group as "~raw" extends keyof Group[Name] ? never : Name]: Group[Name] extends Command<
    unknown,
    infer Sig
  >
    ? MethodOf<Sig>
    : Methods<Group[Name]>;
};

/** With a contract, a result arrives as its schema gives it. */
type ExactMethod<Sig extends Signature> = Method<
  Parameters<MethodOf<Sig>>,
  Sig["yields"] extends [infer Item] ? AsyncGenerator<Item, void> : Promise<Sig["result"]>,
  Sig["errors"]
>;

type ContractMethods<Tree> = {
  readonly [Name in keyof Tree]: Tree[Name] extends Unfinished<unknown, infer D>
    ? ExactMethod<Drafted<unknown, D>["signature"]>
    : ContractMethods<Tree[Name]>;
};

type OrContract<Api> = string extends keyof Api ? Api : Api extends ContractTree ? ContractMethods<Api> : Api;

/** What `connect` gives without a type: any name is a command. */
export type UntypedMethods = {
  // biome-ignore lint/suspicious/noExplicitAny: nothing is known of this server
  readonly [name: string]: any;
};

/** A client of an app, given as `typeof app`, as `typeof contract`, or as an interface of methods such as `respack generate typescript` writes. */
export type Client<Api = UntypedMethods> = (Api extends App<infer Commands> ? Methods<Commands> : OrContract<Api>) &
  AsyncDisposable;

/** The `RpcError` that a command declares under `Code`. */
export type DeclaredError<Errors, Code extends keyof Errors & string> = RpcError<Code, AsJson<Field<Errors[Code]>>>;

/** The codes that any call may fail with. */
export type BuiltinCode = RuntimeCode | keyof typeof CLIENT_CODES;

export type ErrorWith<Code extends string> = RpcError<Code> &
  (Code extends "VALIDATION_ERROR" ? { readonly issues: readonly ValidationIssue[] } : unknown);
