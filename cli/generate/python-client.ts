// Writes a typed Python client.

import { type Contract, pascalCase } from "../../protocol/contract/contract.js";
import type { CommandDescription } from "../../protocol/description.js";
import { PYTHON_RUNTIME } from "./python-runtime.js";
import { claim, type Group, groupsOf, type ObjectType, type Type, TypeModel } from "./type-model.js";

const KEYWORDS =
  `False None True and as assert async await break class continue def del elif else except finally for from global if
  import in is lambda nonlocal not or pass raise return try while with yield`.split(/\s+/);

// Built-in types are reached through their module, since a command may well be called `list` or `bytes`.
const SIMPLE = {
  any: "_t.Any",
  null: "None",
  boolean: "_b.bool",
  integer: "_b.int",
  bigint: "_b.int",
  number: "_b.float",
  string: "_b.str",
  bytes: "_b.bytes",
  date: "_dt.datetime",
};

/** A JSON string is also a Python string with the same meaning. */
const quote = (text: string): string => JSON.stringify(text);

/** No generated name starts with an underscore, so no generated name collides with the client's own members. */
const identifier = (name: string, taken: Set<string>): string =>
  claim(name.replace(/\W/g, "_").replace(/^(?![A-Za-z])/, "n"), taken);

function pythonOf(type: Type): string {
  switch (type.kind) {
    case "literal":
      if (typeof type.value === "number" && !Number.isSafeInteger(type.value)) return SIMPLE.number;
      return `_t.Literal[${type.value === true ? "True" : type.value === false ? "False" : JSON.stringify(type.value)}]`;
    case "list":
      return `_b.list[${pythonOf(type.of)}]`;
    case "record":
      return `_b.dict[_b.str, ${pythonOf(type.of)}]`;
    // msgpack has one kind of array, and it arrives as a list.
    case "tuple":
      return `_t.Sequence[${unionOf([...type.of, ...(type.rest ? [type.rest] : [])])}]`;
    case "union":
      return unionOf(type.of);
    case "object":
      return type.name;
    // It may be defined further down.
    case "named":
      return quote(type.name);
    default:
      return SIMPLE[type.kind];
  }
}

function unionOf(types: Type[]): string {
  const members = [...new Set(types.map(pythonOf))];
  if (members.length === 0 || members.includes(SIMPLE.any)) return SIMPLE.any;
  return members.length === 1 ? members[0] : `_t.Union[${members.join(", ")}]`;
}

/** The keyword arguments of every call. One that has the name of a command's own argument gets an underscore. */
const OPTIONS = { timeout: "_b.float", metadata: "_t.Mapping[_b.str, _b.str]", trace: "_t.Mapping[_b.str, _b.str]" };

/** Writes a method for either client. The types are worked out once, so that both clients share them. */
type Method = (id: string, isAsync: boolean) => string;

function methodOf(command: CommandDescription, model: TypeModel): Method {
  const type = (schema: CommandDescription["returns"], what: string): string =>
    pythonOf(model.typeOf(schema, `${command.name} ${what}`));
  const taken = new Set([...KEYWORDS, "self"]);
  const args = command.arguments.map((arg) => ({
    ...arg,
    id: identifier(arg.name, taken),
    type: pythonOf(model.argumentType(arg, `${command.name} ${arg.name}`)),
  }));
  const source = command.receives ? identifier("input", taken) : "None";
  const input = command.receives && type(command.receives, "input");
  const item = command.yields && type(command.yields, "item");
  const single = command.yields ? "" : type(command.returns, "result");
  const options = Object.entries({ ...OPTIONS, ...(command.keepsKeys && { idempotency_key: "_b.str" }) }).map(
    ([name, type]) => ({ id: claim(name, taken), type }),
  );
  const parameters = [
    ...args.map((arg) =>
      arg.rest ? `*${arg.id}: ${arg.type}` : `${arg.id}: ${arg.type}${arg.optional ? " = _OMITTED" : ""}`,
    ),
    ...(args.some((arg) => arg.rest) ? [] : ["*"]),
    ...options.map(({ id, type }) => `${id}: ${type} | None = None`),
  ];
  const values = args.map((arg) => (arg.rest ? `*${arg.id}` : arg.id)).join(", ");
  const [timeout, metadata, trace, key] = options.map(({ id }) => id);
  const call = `self._wire.prepare(${quote(command.name)}, [${values}], ${timeout}, ${metadata}, ${trace})${key ? `.keyed(${key})` : ""}`;

  return (id, isAsync) => {
    const result =
      item === undefined ? single : isAsync ? `_t.AsyncGenerator[${item}, None]` : `_t.Generator[${item}, None, None]`;
    const sources = input ? [`${source}: _t.Iterable[${input}]${isAsync ? ` | _t.AsyncIterable[${input}]` : ""}`] : [];
    const waits = isAsync && item === undefined;
    const method =
      item !== undefined ? `stream(${call}, ${source}, True)` : input ? `upload(${call}, ${source})` : `call(${call})`;
    const outcome = `${waits ? "await " : ""}self._wire.${method}`;
    const lines = [
      `${waits ? "async " : ""}def ${id}(${["self", ...sources, ...parameters].join(", ")}) -> ${result}:`,
      ...(command.description ? [`    ${quote(command.description)}`] : []),
      ...(result === "None" ? [`    ${outcome}`] : [`    _result: ${result} = ${outcome}`, "    return _result"]),
    ];
    return lines.map((line) => `    ${line}\n`).join("");
  };
}

const clientHead = (
  isAsync: boolean,
): string => `    """A client of the server. Options go to redis-py's from_url, such as password="...".

    Each call also takes a timeout in seconds, metadata, and a trace: a mapping with traceparent, tracestate and baggage.
    The timeout and the metadata that are given here hold for every call.
    """

    ${isAsync ? "async def __aenter__(self) -> AsyncClient" : "def __enter__(self) -> Client"}:
        return self

    ${isAsync ? "async def __aexit__" : "def __exit__"}(self, *_: _b.object) -> None:
        ${isAsync ? "await " : ""}self._wire.close()

    def __init__(
        self,
        url: _b.str = "redis://127.0.0.1:7777",
        *,
        timeout: _b.float | None = None,
        metadata: _t.Mapping[_b.str, _b.str] | None = None,
        **options: _t.Any,
    ) -> None:
        self._wire = ${isAsync ? "_AsyncWire" : "_Wire"}(url, timeout, metadata, options)
`;

type Named = { name: string; method: Method };

/** Gives the class for a group, after those of its subgroups. The `path` of the client itself is empty. */
function classesOf(name: string, path: string, group: Group<Named>, names: Set<string>, isAsync: boolean): string[] {
  const taken = new Set([...KEYWORDS, ...names]);
  const wire = isAsync ? "_AsyncWire" : "_Wire";
  let head =
    path === "" ? clientHead(isAsync) : `    def __init__(self, wire: ${wire}) -> None:\n        self._wire = wire\n`;
  const methods = group.command ? [group.command.method("__call__", isAsync)] : [];
  const classes: string[] = [];
  for (const [key, member] of group.members) {
    const id = identifier(key, taken);
    if (member.members.size === 0) {
      methods.push((member.command as Named).method(id, isAsync));
    } else {
      const innerPath = `${path} ${key} group`;
      const inner = claim(pascalCase(`${isAsync ? "async" : ""} ${innerPath}`), names);
      classes.push(...classesOf(inner, innerPath, member, names, isAsync));
      head += `        self.${id} = ${inner}(self._wire)\n`;
    }
  }
  return [...classes, `class ${name}:\n${[head, ...methods].join("\n")}`];
}

/**
 * One exception for each code, and under it one for each command that gives the code data, since commands may differ in that.
 * An error's data travels as JSON, so its dates and bytes are text.
 */
function exceptionsOf({ commands }: Contract, model: TypeModel): string[] {
  const classes: string[] = [];
  const table: string[] = [];
  const define = (key: string, name: string, parent: string, about: string, data: Type[]): void => {
    classes.push(`class ${name}(${parent}):\n    ${quote(about)}\n\n    data: ${unionOf(data)}\n`);
    table.push(`    ${quote(key)}: ${name},\n`);
  };
  for (const code of new Set(commands.flatMap(({ errors }) => Object.keys(errors)))) {
    const stem = pascalCase(code.toLowerCase()).replace(/Error$/, "");
    const uses = commands
      .filter(({ errors }) => Object.hasOwn(errors, code))
      .map(({ name, errors }) => ({
        name,
        data: errors[code] && model.typeOf(errors[code], `${name} ${stem} data`, true),
      }));
    const general = claim(`${stem}Error`, model.names);
    define(
      code,
      general,
      "RpcError",
      `The error ${code}.`,
      uses.map(({ data }) => data ?? { kind: "null" }),
    );
    for (const { name, data } of uses)
      if (data)
        define(
          `${code} ${name}`,
          claim(pascalCase(`${name} ${general}`), model.names),
          general,
          `${code} from ${name}.`,
          [data],
        );
  }
  return [...classes, `_DECLARED: _b.dict[_b.str, _b.type[RpcError]] = {\n${table.join("")}}\n`];
}

/** A TypedDict can have no other keys, so an object that keeps them is a dict of any of its values. */
function objectOf({ name, fields, rest }: ObjectType): string {
  if (rest !== undefined)
    return `${name}: _t.TypeAlias = _b.dict[_b.str, ${unionOf([rest, ...fields.map(({ type }) => type)])}]\n`;
  const entries = fields.map(
    ({ key, optional, type }) =>
      `    ${quote(key)}: ${optional ? `_t.NotRequired[${pythonOf(type)}]` : pythonOf(type)},\n`,
  );
  return `${name} = _t.TypedDict("${name}", {\n${entries.join("")}})\n`;
}

const OWN_NAMES =
  "Client AsyncClient RpcError ValidationIssue Exception BaseException ValueError TypeError TimeoutError StopAsyncIteration".split(
    " ",
  );

export function pythonClient(contract: Contract): string {
  const model = new TypeModel(contract, new Set([...KEYWORDS, ...OWN_NAMES]));
  const root = groupsOf(
    contract.commands.map((command): Named => ({ name: command.name, method: methodOf(command, model) })),
  );
  const exceptions = exceptionsOf(contract, model);
  const aliases = model.named
    .filter(({ type }) => type.kind !== "object")
    .map(({ name, type }) => `${name}: _t.TypeAlias = ${pythonOf(type)}\n`);
  const clients = [
    ...classesOf("Client", "", root, model.names, false),
    ...classesOf("AsyncClient", "", root, model.names, true),
  ];
  return [PYTHON_RUNTIME, ...model.objects.map(objectOf), ...aliases, ...exceptions, ...clients].join("\n\n");
}
