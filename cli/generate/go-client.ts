// Writes a Go client: one file, which needs Go 1.19 and the package github.com/vmihailenco/msgpack/v5.

import { type Contract, pascalCase } from "../../protocol/contract/contract.js";
import { without } from "../../protocol/contract/marks.js";
import type { CommandDescription } from "../../protocol/description.js";
import { SetupError } from "../../protocol/errors.js";
import { GO_CALLS } from "./go-calls.js";
import { GO_CONNECTION } from "./go-connection.js";
import { GoTypes, quote } from "./go-types.js";
import { GO_VALUES } from "./go-values.js";
import { claim, type Type, TypeModel } from "./type-model.js";

const IMPORTS =
  "bufio bytes context crypto/rand crypto/tls encoding/json errors fmt io math net net/url reflect strconv strings sync sync/atomic time".split(
    " ",
  );

const KEYWORDS =
  "break case chan const continue default defer else fallthrough for func go goto if import interface map package range return select struct switch type var".split(
    " ",
  );

/** What a method's body uses, and a parameter must not hide. */
const IN_METHODS =
  "any append bool byte c call command context ctx err error false float64 int64 nil openClientStream openDuplex openStream optional options spread string time true".split(
    " ",
  );

const EXPORTED =
  "CallOption Client ClientStream Dial Duplex Error Issue Options Reader WithIdempotencyKey WithMetadata WithTrace".split(
    " ",
  );

/** `Close` is the client's own. go vet wants the others to have the signatures of well-known interfaces. */
const TAKEN_METHODS =
  "Close Format GobDecode GobEncode MarshalJSON MarshalXML ReadByte ReadFrom ReadRune Scan Seek UnmarshalJSON UnmarshalXML UnreadByte UnreadRune WriteByte WriteTo".split(
    " ",
  );

/** One line, with nothing that gofmt would rewrite or that Go would refuse. */
const commentOf = (text: string): string =>
  text
    .replace(/[\s\p{C}]+/gu, " ")
    .replace(/(['`])\1+/g, "$1")
    .trim();

/** Reads a command's schemas, and gives the function that writes its method once all types are known. */
function methodOf(command: CommandDescription, model: TypeModel, id: string): (types: GoTypes) => string {
  const { name, returns, yields, receives, description } = command;
  const args = command.arguments.map((arg) => {
    // A pointer that is nil leaves an optional argument out, so its type need not allow for that.
    const schema = arg.optional && !arg.rest ? without(arg.schema, "x-optional") : arg.schema;
    return { ...arg, type: model.argumentType({ ...arg, schema }, `${name} ${arg.name}`) };
  });
  const input = receives && model.typeOf(receives, `${name} input`);
  const resultHint = `${name} ${yields ? "item" : "result"}`;
  const output = model.typeOf(yields ?? returns, resultHint);

  return (types) => {
    const taken = new Set([...KEYWORDS, ...IN_METHODS]);
    const named = args.map((arg) => ({
      ...arg,
      id: claim(
        pascalCase(arg.name).replace(/^./, (first) => first.toLowerCase()),
        taken,
      ),
    }));
    const parameters = named.map(
      (arg) => `${arg.id} ${arg.rest ? "[]" : arg.optional ? "*" : ""}${types.of(arg.type, `${name} ${arg.name}`)}`,
    );
    const fixed = `[]any{${named.flatMap((arg) => (arg.rest ? [] : arg.optional ? `optional(${arg.id})` : arg.id)).join(", ")}}`;
    const rest = named.find((arg) => arg.rest);
    const traits = `command{${quote(name)}, ${command.idempotent && !yields && !receives}, ${command.keepsKeys === true}}`;
    const given = `(ctx, c, ${traits}, ${rest ? `append(${fixed}, spread(${rest.id})...)` : fixed}, options)`;
    const result = types.of(output, resultHint);
    const both = input && `[${types.of(input, `${name} input`)}, ${result}]`;
    const stream = yields ? "Duplex" : "ClientStream";
    const [results, body] = both
      ? [`(*${stream}${both}, error)`, `return open${stream}${both}${given}`]
      : yields
        ? [`(*Reader[${result}], error)`, `return openStream[${result}]${given}`]
        : isNothing(output)
          ? ["error", `_, err := call[any]${given}\n\treturn err`]
          : [`(${result}, error)`, `return call[${result}]${given}`];
    const about = commentOf(`${id} calls ${name}. ${description ?? ""}`);
    return `// ${about}\nfunc (c *Client) ${id}(${["ctx context.Context", ...parameters, "options ...CallOption"].join(", ")}) ${results} {\n\t${body}\n}\n`;
  };
}

const isNothing = (type: Type): boolean => type.kind === "null" || (type.kind === "union" && type.of.every(isNothing));

/** Each code has a type. Where commands give a code different data, each of them has a further type, which wraps the code's. */
function errorsOf({ commands }: Contract, model: TypeModel): (types: GoTypes) => string[] {
  const codes = [...new Set(commands.flatMap(({ errors }) => Object.keys(errors)))].map((code) => {
    const name = claim(`${pascalCase(code.toLowerCase()).replace(/Error$/, "")}Error`, model.names);
    const users = commands.filter(({ errors }) => Object.hasOwn(errors, code));
    const dataOf = ({ errors }: CommandDescription, owner: string): Type | undefined =>
      errors[code] ? model.typeOf(errors[code], `${owner} data`, true) : undefined;
    if (new Set(users.map(({ errors }) => JSON.stringify(errors[code]))).size === 1)
      return { code, name, data: dataOf(users[0], name), own: [] };
    const own = users
      .filter(({ errors }) => errors[code])
      .map((command) => {
        const type = claim(pascalCase(`${command.name} ${name}`), model.names);
        return { command: command.name, name: type, data: dataOf(command, type) };
      });
    return { code, name, data: undefined, own };
  });

  return (types) => {
    const declarations: string[] = [];
    const declare = (name: string, about: string, data: Type | undefined, inner: string): string => {
      const type = data && types.of(data, `${name} data`);
      declarations.push(
        `// ${commentOf(`${name} is the error ${about}.`)}\ntype ${name} struct {\n\tMessage string\n${type ? `\tData    ${type}\n` : ""}\tinner   error\n}\n`,
        `func (e *${name}) Error() string {\n\treturn e.inner.Error()\n}\n`,
        `func (e *${name}) Unwrap() error {\n\treturn e.inner\n}\n`,
      );
      return `&${name}{failure.Message, ${type ? `dataOf[${type}](failure), ` : ""}${inner}}`;
    };
    const cases = codes.flatMap(({ code, name, data, own }) => {
      const general = declare(name, code, data, "failure");
      const specific = own.map((each) => [
        ` && name == ${quote(each.command)}`,
        declare(each.name, `${code} of ${each.command}`, each.data, general),
      ]);
      return [...specific, ["", general]].map(
        ([more, value]) => `\tif failure.Code == ${quote(code)}${more} {\n\t\treturn ${value}\n\t}\n`,
      );
    });
    return [
      ...declarations,
      `func declared(name string, failure *Error) error {\n${cases.join("")}\treturn failure\n}\n`,
    ];
  };
}

export function goClient(contract: Contract, packageName = "api"): string {
  if (!/^[a-z][a-z\d_]*$/.test(packageName) || KEYWORDS.includes(packageName))
    throw new SetupError("--package takes the name of a Go package, in small letters, such as orders.");
  const model = new TypeModel(contract, new Set(EXPORTED), true);
  const taken = new Set(TAKEN_METHODS);
  const errors = errorsOf(contract, model);
  const methods = contract.commands.map((command) => methodOf(command, model, claim(pascalCase(command.name), taken)));
  const types = new GoTypes(model);
  const written = [...methods.map((write) => write(types)), ...errors(types)];
  const head = `// Code generated by "respack generate go". DO NOT EDIT.

package ${packageName}

import (
${IMPORTS.map((path) => `\t"${path}"\n`).join("")}
\t"github.com/vmihailenco/msgpack/v5"
)
`;
  return [head, ...types.declarations, ...written].join("\n") + GO_CALLS + GO_CONNECTION + GO_VALUES;
}
