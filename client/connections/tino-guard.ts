// A Tino server closes the connection after any error reply. A call that was written meanwhile would be lost, and nobody could
// know that it did not run. So after an error on the plain wire, calls wait until a ping shows whether the connection lives on.

import type { PendingCall } from "../calls/pending-call.js";

export class TinoGuard {
  /** The calls that wait for the ping's answer. It is undefined while no ping is under way. */
  private held: PendingCall[] | undefined = undefined;
  private survivesErrors = false;

  get expectsClose(): boolean {
    return this.held !== undefined;
  }

  /** Says whether a ping must be sent now. */
  errorCame(): boolean {
    if (this.survivesErrors || this.held !== undefined) return false;
    this.held = [];
    return true;
  }

  /** Says whether the call has been held back. */
  holds(call: PendingCall): boolean {
    return this.held?.push(call) !== undefined;
  }

  /** Gives the calls that were held back, once the ping has been answered or the connection has closed. */
  release(): PendingCall[] {
    const { held = [] } = this;
    this.held = undefined;
    this.survivesErrors = true;
    return held.filter((call) => !call.done);
  }
}
