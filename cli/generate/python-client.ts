// Writes a typed Python client.

import type { CommandDescription } from "../../protocol/description.js";
import { PYTHON_RUNTIME } from "./python-runtime.js";
import { claim, type Group, groupsOf, pascalCase, type Type, TypeModel } from "./type-model.js";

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
      return "_t.Sequence[_t.Any]";
    case "union":
      return `_t.Union[${type.of.map(pythonOf).join(", ")}]`;
    case "object":
      return type.name;
    case "again":
      return quote(type.of.name);
    default:
      return SIMPLE[type.kind];
  }
}

function methodOf(method: string, command: CommandDescription, model: TypeModel): string {
  const type = (schema: CommandDescription["returns"], what: string): string =>
    pythonOf(model.typeOf(schema, `${command.name} ${what}`));
  const taken = new Set([...KEYWORDS, "self"]);
  const args = command.arguments.map((arg) => ({
    ...arg,
    id: identifier(arg.name, taken),
    type: type(arg.schema, arg.name),
  }));
  const source = command.receives ? identifier("input", taken) : "None";
  const parameters = args.map((arg) =>
    arg.rest
      ? `*${arg.id}: ${arg.type}`
      : arg.optional
        ? `${arg.id}: ${arg.type} = _OMITTED`
        : `${arg.id}: ${arg.type}`,
  );
  if (command.receives) parameters.unshift(`${source}: _t.Iterable[${type(command.receives, "input")}]`);
  const values = `_given([${args.map((arg) => (arg.rest ? `*${arg.id}` : arg.id)).join(", ")}])`;
  const name = quote(command.name);
  const result = command.yields
    ? `_t.Generator[${type(command.yields, "item")}, None, None]`
    : type(command.returns, "result");
  const call = command.yields
    ? `self._wire.stream(${name}, ${values}, ${source}, True)`
    : command.receives
      ? `_b.list(self._wire.stream(${name}, ${values}, ${source}, False))[0]`
      : `self._wire.call(${name}, ${values})`;
  const lines = [
    `def ${method}(${["self", ...parameters].join(", ")}) -> ${result}:`,
    ...(command.description ? [`    ${quote(command.description)}`] : []),
    ...(result === "None" ? [`    ${call}`] : [`    _result: ${result} = ${call}`, "    return _result"]),
  ];
  return lines.map((line) => `    ${line}\n`).join("");
}

const CLIENT_HEAD = `    """A client of the server. Options go to redis.Redis.from_url, such as password="..."."""

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: _b.object) -> None:
        self._wire.close()

    def __init__(self, url: _b.str = "redis://127.0.0.1:7777", **options: _t.Any) -> None:
        self._wire = _Wire(url, options)
`;

/** Adds the classes for a group to `classes`, those of its subgroups first. */
function addClass(name: string, group: Group<CommandDescription>, model: TypeModel, classes: string[]): void {
  const taken = new Set([...KEYWORDS, ...model.names]);
  let head =
    name === "Client" ? CLIENT_HEAD : "    def __init__(self, wire: _Wire) -> None:\n        self._wire = wire\n";
  const methods = group.command ? [methodOf("__call__", group.command, model)] : [];
  for (const [key, member] of group.members) {
    const id = identifier(key, taken);
    if (member.members.size === 0) {
      methods.push(methodOf(id, member.command as CommandDescription, model));
    } else {
      const inner = claim(pascalCase(`${name === "Client" ? "" : name} ${key} group`), model.names);
      addClass(inner, member, model, classes);
      head += `        self.${id} = ${inner}(self._wire)\n`;
    }
  }
  classes.push(`class ${name}:\n${[head, ...methods].join("\n")}`);
}

export function pythonClient(commands: CommandDescription[]): string {
  const model = new TypeModel(new Set([...KEYWORDS, "Client", "RpcError", "Exception", "ValueError"]));
  const classes: string[] = [];
  addClass("Client", groupsOf(commands), model, classes);
  const objects = model.objects.map(({ name, fields }) => {
    const entries = fields.map(
      ({ key, optional, type }) =>
        `    ${quote(key)}: ${optional ? `_t.NotRequired[${pythonOf(type)}]` : pythonOf(type)},\n`,
    );
    return `${name} = _t.TypedDict("${name}", {\n${entries.join("")}})\n`;
  });
  return [PYTHON_RUNTIME, ...objects, ...classes].join("\n\n");
}
