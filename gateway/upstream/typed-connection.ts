// A connection to a respack server for calls in JSON, and what that server says of its commands.

import { PendingCall } from "../../client/calls/pending-call.js";
import { bodyOf } from "../../client/calls/request.js";
import { type ConnectionEvents, RpcConnection } from "../../client/connections/rpc-connection.js";
import { ignore } from "../../client/ignore.js";
import type { Address } from "../../client/resp/address.js";
import type { Words } from "../../client/resp/handshake.js";
import { type AppDescription, type CommandDescription, readDescription } from "../../protocol/description.js";
import type { RpcError } from "../../protocol/errors.js";
import { encode } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import type { RespValue } from "../../protocol/resp/value.js";

const fail = (call: PendingCall, error: RpcError): void => call.fail(error);
const NO_RESEND: ConnectionEvents = {
  retired: ignore,
  closed: ignore,
  moved: ignore,
  unanswered: fail,
  overloaded: fail,
};

export class TypedConnection {
  app: AppDescription = { commands: [] };
  /** The server's commands, by name in capitals. */
  commands: ReadonlyMap<string, CommandDescription> = new Map();
  /** Whether the server gives calls fresh state here, so that callers may share the connection. */
  shareable = false;

  private constructor(readonly rpc: RpcConnection) {}

  static async open(address: Address, events: ConnectionEvents = NO_RESEND): Promise<TypedConnection> {
    const connection = new TypedConnection(new RpcConnection(address, { gather: true }, false, events));
    await connection.rpc.open();
    return connection;
  }

  /** Learns the commands, and whether the connection can be shared. */
  async describe(): Promise<void> {
    const refused = (error: RpcError): false => {
      if (error.code !== "ERR") throw error;
      return false;
    };
    const [reply, shareable] = await Promise.all([
      this.ask(["RPC.DESCRIBE"]),
      this.ask(["RPC.DESCRIBE", "BRIEF"], encode({ fresh: true })).then(() => true, refused),
    ]);
    this.app = readDescription((reply as { value: Uint8Array }).value);
    this.commands = new Map(this.app.commands.map((command) => [wireName(command.name), command]));
    this.shareable = shareable;
  }

  /** Rejects with an `RpcError`. `options` are those of RPC.CALL. */
  ask(words: Words, options?: Buffer): Promise<RespValue> {
    return new Promise((resolve, reject) => {
      const call = new PendingCall(String(words[0]), bodyOf(words), options, resolve, reject);
      call.staysOnConnection = true;
      this.rpc.send(call);
    });
  }

  close(): void {
    this.rpc.close(new Error("the connection was closed"));
  }
}
