// The object on which every name is a command.

import { wireName } from "../protocol/resp/request.js";
import { type CommandCodec, codecOf } from "./calls/codec.js";
import type { Channel } from "./connections/channel.js";
import { invoke } from "./invoke.js";
import type { CallOptions } from "./options.js";

/** What stands behind a client. `withOptions` makes another view of the same channel. */
export interface View {
  channel: Channel;
  options: CallOptions;
}

export const CLOSE_GRACE_MS = 5000;

/**
 * These keys reveal a client's view and a method's name. They are symbols, so no command's name can collide with them.
 */
const VIEW = Symbol("view");
const NAME = Symbol("name");

/** Answers for a client, or for a name on a client. `withOptions` makes these for a single call, so making one does no work. */
class Names implements ProxyHandler<object> {
  private firstKey: string | undefined = undefined;
  private firstChild: unknown = undefined;
  private otherChildren: Map<string, unknown> | undefined = undefined;
  private codec: CommandCodec | undefined = undefined;

  constructor(
    private readonly view: View,
    private readonly name: string | undefined,
  ) {}

  get(_: object, key: string | symbol): unknown {
    const { view, name } = this;
    if (typeof key === "string") return key === this.firstKey ? this.firstChild : this.child(key);
    if (key === NAME) return name;
    if (key === Symbol.toPrimitive) return () => `[respack ${name ?? "client"}]`;
    if (name !== undefined) return undefined;
    return key === VIEW ? view : key === Symbol.asyncDispose ? () => view.channel.close(CLOSE_GRACE_MS) : undefined;
  }

  private child(key: string): unknown {
    const { view, name } = this;
    const known = this.otherChildren?.get(key);
    if (known !== undefined || key === "then") return known;
    const full = name === undefined ? key : `${name}.${key}`;
    // Loggers and wrappers call these names on any object. So these names are commands only if the server lists them.
    const usual = key === "toJSON" || (name !== undefined && (key === "call" || key === "apply" || key === "bind"));
    if (usual && !view.channel.commands.has(wireName(full))) return Reflect.get(Function.prototype, key);
    const child = new Proxy(() => {}, new Names(view, full));
    if (this.firstKey === undefined) {
      this.firstKey = key;
      this.firstChild = child;
    } else this.otherChildren = (this.otherChildren ?? new Map()).set(key, child);
    return child;
  }

  apply(_target: object, _self: unknown, args: unknown[]): unknown {
    const { channel, options } = this.view;
    this.codec ??= codecOf(channel, this.name as string);
    return invoke(channel, options, this.codec, args);
  }
}

export function viewOf(client: unknown): View {
  const view = (client as { [VIEW]?: View } | undefined)?.[VIEW];
  if (view === undefined) throw new TypeError("This needs a client, as connect() gives.");
  return view;
}

export function clientFor(view: View): unknown {
  return new Proxy({}, new Names(view, undefined));
}

/** The name of the command that a client's method calls. */
export function commandOf(method: unknown): string | undefined {
  return (method as { [NAME]?: string })[NAME];
}
