// A namespace's channel for typed calls, and what its servers say of their commands.

import { ask } from "../../client/calls/ask.js";
import { Channel } from "../../client/connections/channel.js";
import { type AppDescription, type CommandDescription, readDescription } from "../../protocol/description.js";
import type { RpcError } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import { Failure, unreachable } from "../failure.js";
import type { Servers } from "./servers.js";

export interface Described {
  channel: Channel;
  app: AppDescription;
  /** The servers' commands, by name in capitals. */
  commands: ReadonlyMap<string, CommandDescription>;
  /** Whether the servers give calls fresh state, so that callers may share a connection. */
  shareable: boolean;
}

/** A caller gets 502 at once while no server can be reached, and does not wait for one. */
const OPTIONS = { gather: true, failFast: true, connections: "auto" } as const;

export class TypedUpstream {
  private channel: Channel | undefined = undefined;
  private described: Described | undefined = undefined;
  /** The channel's brief list of commands when `described` was read. Each new connection or worker brings another list. */
  private describedAt: unknown = undefined;
  private describing: Promise<Described> | undefined = undefined;
  private isRetired = false;

  constructor(private readonly servers: Servers) {}

  /** The description, unless it has to be asked for first. */
  get known(): Described | undefined {
    const { channel } = this;
    return channel?.commands === this.describedAt && channel?.isDown === false ? this.described : undefined;
  }

  /** Connects if need be, and asks the servers anew. Those who ask at the same time share the answer. */
  describe(): Promise<Described> {
    this.describing ??= this.read().finally(() => {
      this.describing = undefined;
      // The callers that have waited get to send their calls first.
      if (this.isRetired) setImmediate(() => this.retire());
    });
    return this.describing;
  }

  private async read(): Promise<Described> {
    const channel = this.channel?.isDown === false ? this.channel : await this.connect();
    const { commands: describedAt } = channel;
    const refused = (error: RpcError): false => {
      if (error.code !== "ERR") throw error;
      return false;
    };
    const [reply, shareable] = await Promise.all([
      ask(channel, ["RPC.DESCRIBE"]),
      ask(channel, ["RPC.DESCRIBE", "BRIEF"], encode({ fresh: true })).then(() => true, refused),
    ]);
    const app = readDescription((reply as { value: Uint8Array }).value);
    const commands = new Map(app.commands.map((command) => [wireName(command.name), command]));
    this.describedAt = describedAt;
    this.described = { channel, app, commands, shareable };
    return this.described;
  }

  /** A new channel tries every address now, where the old one would wait for its next attempt. */
  private async connect(): Promise<Channel> {
    this.close();
    await this.checkKind();
    const channel = new Channel(this.servers.addresses, OPTIONS);
    await channel.open().catch(async (error: unknown) => {
      // Asking again tells whether another kind of server runs now, and gives each address's cause.
      this.servers.forgetKind();
      await this.checkKind();
      throw unreachable([error]);
    });
    this.channel = channel;
    return channel;
  }

  private async checkKind(): Promise<void> {
    if (!(await this.servers.isRespack()))
      throw new Failure(404, "NO_ROUTE", "the upstream is no respack server, so it has no typed commands. Use /?cmd=");
  }

  private close(): void {
    const { channel } = this;
    // Streams and calls that have a connection to themselves run on.
    channel?.dependents.clear();
    void channel?.close(Number.POSITIVE_INFINITY);
    this.channel = undefined;
  }

  /** Closes each connection once its calls are answered. */
  retire(): void {
    this.isRetired = true;
    this.close();
  }
}
