// Turns a connection's bytes into calls, one request at a time, and hands the calls to the queue.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { NOTHING, PARTIAL, RequestReader } from "../../protocol/resp/request-reader.js";
import type { Call } from "../call/call.js";
import { endTrace } from "../call/trace.js";
import { settleWithin } from "../runtime/deadlines.js";
import { Account } from "../runtime/memory.js";
import { type AdmissionHost, admit, checkSize } from "./admission.js";

/** What an intake needs of its connection. */
export interface IntakeHost extends AdmissionHost {
  /** Whether the peer has sent its FIN. */
  readonly peerEnded: boolean;
  /** Reads no more, and closes after `last`. */
  finish(last: ErrorReply): void;
  wake(): void;
}

export class Intake {
  readonly reader: RequestReader;
  /** The call of a request that is still arriving, or whose permission is being checked. */
  private admitted: Call | undefined = undefined;
  /** Parsing waits until this is done. */
  private barrier: { done: boolean } | undefined = undefined;
  private readonly reservation: Account;
  /** While this gives true, no further request is admitted. */
  gate: (() => boolean) | undefined = undefined;

  constructor(private readonly host: IntakeHost) {
    this.reader = new RequestReader(host.runtime.settings.maxInline);
    this.reservation = new Account(host.runtime.memory.reserved);
  }

  /** Whether parsing waits: for the gate, or for a hook or a command that decides how later requests are read. */
  get isHeld(): boolean {
    if (this.barrier?.done) this.barrier = undefined;
    return this.barrier !== undefined || (this.gate !== undefined && this.isAtGate);
  }

  /** Whether the gate is closed, and all that is unread starts with a new request. */
  get isAtGate(): boolean {
    const isBetweenRequests = this.admitted === undefined && !this.reader.isSkipping && this.barrier?.done !== false;
    return isBetweenRequests && this.gate?.() === true;
  }

  /** While the gate is closed, turns the calls that wait for their turn back into unread bytes. */
  withdrawWaiting(): void {
    if (this.admitted !== undefined || this.reader.isSkipping || this.gate?.() !== true) return;
    const requests = this.host.queue.withdraw();
    if (requests.length === 0) return;
    this.reader.putBack(requests);
    this.host.wake();
  }

  get isEmpty(): boolean {
    return this.reader.waiting === 0 && this.admitted === undefined;
  }

  /** Holds parsing up until `promise` settles or `timeout` passes. `error` is undefined if all went well. */
  waitFor<T>(
    promise: PromiseLike<T>,
    then: (value: T | undefined, error: unknown) => void,
    timeout: number = this.host.runtime.settings.timeout,
  ): void {
    const barrier = { done: false };
    this.barrier = barrier;
    settleWithin(timeout, promise, (value, error) => {
      barrier.done = true;
      then(value, error);
      this.host.wake();
    });
  }

  /** Admits and submits the next request. Says whether the loop should go on, as it must also to answer a broken request. */
  readRequest(): boolean {
    const { reader, host } = this;
    const { request } = reader;
    const { memory, counters } = host.runtime;
    const found = reader.next();
    // The reader may just have skipped the end of a refused request.
    if (this.gate !== undefined && this.isAtGate) return false;
    const call = found === NOTHING ? undefined : (this.admitted ?? admit(host, request));
    if (call !== undefined) {
      this.admitted = call;
      // `admit` sets a barrier if it has to wait for the app's hooks. The same request is shown again after that.
      if (this.barrier !== undefined) return false;
      const partial = found === PARTIAL;
      call.refusal ??= checkSize(host, call, request) ?? (partial ? memory.check(host.account) : undefined);
      if (!partial || call.refusal !== undefined) {
        this.submit(call, partial);
        return true;
      }
      this.awaitRest(call);
    }
    if (reader.fault === undefined) return false;
    counters.refused("protocol_error");
    host.finish(errorReply.protocol(reader.fault.message));
    return true;
  }

  private awaitRest(call: Call): void {
    const { reader } = this;
    const { arriving } = reader.request;
    const { memory } = call.runtime;
    const permission = call.async?.permission;
    reader.accept();
    // Callers without permission must not be able to fill the memory with requests that will be refused.
    if (permission !== undefined && !memory.isPlentiful) this.waitFor(permission, () => {});
    else if (call.route?.takesOwnedParts && !call.json && arriving > 0 && memory.mayReserve(arriving))
      reader.ownArrivingPart();
  }

  /** Hands a call to the queue. A `partial` request has been refused, and the rest of it is skipped as it arrives. */
  private submit(call: Call, partial: boolean): void {
    const { reader, host } = this;
    this.admitted = undefined;
    if (partial) reader.discard();
    else reader.advance();
    if (host.peerEnded && call.multiplexed) call.refusal ??= errorReply.cancelled("the caller closed the connection");
    call.startedAt = host.runtime.load.now;
    host.queue.submit(call, reader.request);
    if (!call.done && call.route?.barrier) this.barrier = call;
    if (partial && reader.fault !== undefined) host.finish(errorReply.protocol(reader.fault.message));
  }

  /** The connection has closed, and a request that was still arriving will never be answered. */
  close(): void {
    if (this.admitted !== undefined) endTrace(this.admitted, "CANCELLED");
  }

  /** Ends a turn: the chunk that was fed may be reused afterwards. */
  endTurn(): void {
    const { reader, reservation } = this;
    reader.releaseChunk();
    if (reader.reserved !== reservation.bytes) reservation.set(reader.reserved);
  }
}
