// Keeps a client's messages in order. Only one connection at a time carries unanswered PUBLISH calls. If that connection stops
// taking calls, as in a reload, later messages wait until the earlier ones have been answered there, or have come back unsent.

import { wireName } from "../../protocol/resp/request.js";
import type { PendingCall } from "../calls/pending-call.js";
import type { RpcConnection } from "./rpc-connection.js";

/** An app without pub/sub may have a typed command of that name, which is among its `commands`. */
export const isPublish = ({ command }: PendingCall, commands: ReadonlyMap<string, unknown>): boolean =>
  command.length === 7 && wireName(command) === "PUBLISH" && !commands.has("PUBLISH");

export class PublishOrder {
  /** Every PUBLISH that is not done, in the order in which the caller made them. */
  private readonly calls: Set<PendingCall> = new Set();
  private readonly sent: Set<PendingCall> = new Set();
  private readonly held: Set<PendingCall> = new Set();
  private connection: RpcConnection | undefined = undefined;
  private onReleased: (() => void) | undefined = undefined;

  constructor(
    private readonly pick: () => RpcConnection | undefined,
    /** Takes a call for which there is no connection. The call may be given to `send` again later. */
    private readonly strand: (call: PendingCall) => void,
  ) {}

  /** Takes a new call, or a call that is to be sent again. */
  send(call: PendingCall): void {
    const isResent = this.sent.delete(call);
    this.calls.add(call);
    call.onDone = this.forget;
    const mayFollow = this.sent.size === 0 || (!isResent && this.connection?.phase === "ready");
    if (mayFollow && this.held.size === 0) this.write(call);
    else {
      this.held.add(call);
      this.release();
    }
  }

  /** Calls `then` once no call is held back any more. */
  whenReleased(then: () => void): void {
    this.onReleased = this.held.size === 0 ? undefined : then;
    if (this.held.size === 0) then();
  }

  private write(call: PendingCall): void {
    if (this.sent.size === 0) this.connection = this.pick();
    if (this.connection === undefined) this.strand(call);
    else {
      this.sent.add(call);
      this.connection.send(call);
    }
  }

  private readonly forget = (call: PendingCall): void => {
    this.calls.delete(call);
    this.held.delete(call);
    if (this.sent.delete(call)) this.release();
    if (this.onReleased !== undefined) this.whenReleased(this.onReleased);
  };

  private release(): void {
    if (this.sent.size > 0 || this.held.size === 0) return;
    const due = [...this.calls].filter((call) => this.held.has(call));
    this.held.clear();
    for (const call of due) if (!call.done) this.send(call);
  }
}
