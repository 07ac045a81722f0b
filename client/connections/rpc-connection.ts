// One connection of the typed client: the login, calls by id, the keepalive, and the server's drain.

import { performance } from "node:perf_hooks";
import { Fifo } from "../../protocol/collections/fifo.js";
import { IdTable } from "../../protocol/collections/id-table.js";
import { type CommandTraits, FEATURE, type ServerTraits } from "../../protocol/description.js";
import { parseErrorLine } from "../../protocol/error-line.js";
import { ProtocolError, type RpcError } from "../../protocol/errors.js";
import { decode } from "../../protocol/msgpack/decode.js";
import { wireName } from "../../protocol/resp/request.js";
import { ARRAY, type RespValue } from "../../protocol/resp/value.js";
import { FRAME } from "../../protocol/rpc.js";
import { needsAnotherAttempt, settleKey } from "../calls/keys.js";
import { type CallConnection, PendingCall } from "../calls/pending-call.js";
import { bodyOf } from "../calls/request.js";
import { ignore } from "../ignore.js";
import type { ClientOptions } from "../options.js";
import type { Address } from "../resp/address.js";
import { handshakeError, shakeHands, type Words } from "../resp/handshake.js";
import { ClosedByServer, lostError } from "../resp/lost-error.js";
import { errorLineOf } from "../resp/reply.js";
import { RespSocket } from "../resp/resp-socket.js";
import { Health } from "./health.js";
import { keepAlive } from "./keep-alive.js";
import { isServerFailure } from "./outliers.js";
import { TinoGuard } from "./tino-guard.js";

export interface ConnectionEvents {
  /** The connection takes no more calls. */
  retired(connection: RpcConnection): void;
  closed(connection: RpcConnection): void;
  /** Another worker serves the connection now, and has described its commands. */
  moved(connection: RpcConnection): void;
  /**
   * A call got no reply on this connection, or the server said that the call did not run. `error.mayHaveRun` tells
   * which.
   */
  unanswered(call: PendingCall, error: RpcError): void;
  /** The server at the other end of `from` has no capacity for a call. */
  overloaded(call: PendingCall, error: RpcError, from: RpcConnection): void;
}

const RPC_CALL = Buffer.from("$8\r\nRPC.CALL\r\n");
const NO_OPTIONS = bodyOf(["RPC.WITH", ""]).bytes;
const PING = bodyOf(["PING"]);
const DESCRIBE: Words = ["RPC.DESCRIBE", "BRIEF"];
const TICK_MS = 1000;

export class RpcConnection implements CallConnection {
  phase: "opening" | "ready" | "draining" | "closed" = "opening";
  /** What the server said of the commands that this login may use. */
  readonly commands: Map<string, CommandTraits> = new Map();
  /** One callback for each stream that is open here. The callbacks are called if the connection closes. */
  readonly streams: Set<(cause: Error) => void> = new Set();
  cause: Error | undefined = undefined;
  server: ServerTraits = {};
  readonly health: Health = new Health();
  /** Whether there are other connections to choose from. Only then are calls timed. */
  measuresLatency = false;
  /** Whether the server has answered one of the caller's calls here. */
  hasWorked = false;
  /** How many of the caller's calls have been sent here. */
  calls = 0;
  private readonly socket: RespSocket;
  private readonly multiplex: boolean;
  private readonly guard: TinoGuard | undefined;
  private readonly byId: IdTable<PendingCall> = new IdTable();
  /**
   * The calls whose replies come in order: the login, and every call on the plain wire. A call that was given up keeps
   * its place, because its reply will still come.
   */
  private readonly inOrder: Fifo<PendingCall> = new Fifo();
  private lastId = 0;
  private takesEmptyArguments = false;
  /** Set when the server has sent `bye`, which promises that no unanswered call has run. */
  private saidBye = false;
  private readonly timers: NodeJS.Timeout[] = [];

  constructor(
    readonly address: Address,
    private readonly options: ClientOptions,
    private readonly ordered: boolean,
    private readonly events: ConnectionEvents,
  ) {
    this.multiplex = options.multiplex !== false;
    this.guard = this.multiplex ? undefined : new TinoGuard();
    this.socket = new RespSocket(address, options, {
      value: (value) => this.receive(value),
      reply: this.multiplex ? (id, bytes, start, end) => this.receiveReply(id, bytes, start, end) : undefined,
      closed: (cause) => this.lost(cause),
    });
  }

  get remoteAddress(): string | undefined {
    return this.socket.remoteAddress;
  }

  /** How many calls are unanswered, without about two for each stream: its fetch, and its input. */
  get waitingCalls(): number {
    return this.byId.size - 2 * this.streams.size;
  }

  /** Goes up whenever anything comes from the server. */
  get progress(): number {
    return this.socket.progress;
  }

  get expectsClose(): boolean {
    return this.guard?.expectsClose === true;
  }

  get load(): number {
    return this.byId.size + this.inOrder.length + this.streams.size;
  }

  /** Connects and logs in. Rejects with an `RpcError`. */
  async open(): Promise<void> {
    const { connectTimeout, keepAlive: period = 10_000 } = this.options;
    await shakeHands(this.socket, {
      protocol: this.multiplex ? 3 : 2,
      selectDatabase: false,
      setup: this.multiplex ? [DESCRIBE] : [],
      timeout: connectTimeout,
      ask: (words) => this.askInHandshake(words),
    });
    // The owner may have closed the connection just as the handshake ended.
    if (this.phase !== "opening") return;
    this.phase = "ready";
    this.timers.push(setInterval(() => this.age(), TICK_MS));
    if (this.multiplex && period > 0) this.timers.push(keepAlive(this, period));
  }

  private async askInHandshake(words: Words): Promise<void> {
    try {
      if (words === DESCRIBE) await this.describe();
      else await this.ask(words, false);
    } catch (error) {
      throw handshakeError(error as RpcError, this.address.label);
    }
  }

  private ask(words: Words, multiplexed: boolean): Promise<RespValue> {
    return new Promise((resolve, reject) => {
      const call = new PendingCall(String(words[0]), bodyOf(words), undefined, resolve, reject);
      call.staysOnConnection = true;
      this.write(call, multiplexed);
    });
  }

  /** Learns the server's commands. */
  private async describe(): Promise<void> {
    const reply = (await this.ask(DESCRIBE, true)) as { value: Uint8Array };
    const { commands, ...server } = decode(reply.value) as ServerTraits & { commands: CommandTraits[] };
    this.server = server;
    this.takesEmptyArguments = server.features?.includes(FEATURE.emptyArgument) === true;
    this.commands.clear();
    for (const traits of commands) this.commands.set(wireName(traits.name), traits);
  }

  /** The new worker may run other code. Until it has said which commands are idempotent, none is taken to be. */
  private moved(): void {
    for (const [name, traits] of this.commands) this.commands.set(name, { ...traits, idempotent: false });
    this.describe().then(() => this.events.moved(this), ignore);
  }

  send(call: PendingCall): void {
    // The body of a call that is done may already hold another call's bytes.
    if (!call.done && !this.guard?.holds(call)) this.write(call, this.multiplex);
  }

  private write(call: PendingCall, multiplexed: boolean): void {
    if (this.cause !== undefined) {
      this.abandon(call, this.cause, false);
      return;
    }
    const { body } = call;
    const writer = this.socket.writer();
    call.connection = this;
    call.batch = this.socket.batch;
    call.readsBefore = this.socket.progress;
    // A stream's requests wait by nature, and say nothing of the server's speed.
    call.sentAt = this.measuresLatency && !call.staysOnConnection ? performance.now() : 0;
    if (call.body !== PING) this.calls++;
    const keyWords = call.key === undefined ? 0 : 2;
    if (multiplexed) {
      call.id = ++this.lastId;
      this.byId.add(call);
      writer.header(ARRAY, body.count + keyWords + 3);
      writer.append(RPC_CALL);
      writer.decimal(call.id);
      // Streams and the keepalive wait by nature, and must not hold up a pinned connection's calls.
      call.writeOptions(writer, this.ordered && !call.staysOnConnection);
    } else {
      this.inOrder.push(call);
      writer.header(ARRAY, body.count + keyWords * 2);
      if (keyWords > 0) writer.append(NO_OPTIONS);
    }
    if (keyWords > 0) call.writeKey(writer);
    if (this.takesEmptyArguments && body.withEmptyArguments) writer.append(body.withEmptyArguments);
    else writer.append(body.bytes, 0, body.length);
  }

  /** Forgets a call that the caller has given up. With `cancel`, it also tells the server to stop the call. */
  withdraw(call: PendingCall, cancel: boolean): void {
    if (this.byId.delete(call.id) && cancel) {
      const writer = this.socket.writer();
      writer.header(ARRAY, 2);
      writer.append(bodyOf(["RPC.CANCEL", String(call.id)]).bytes);
    }
    // On the plain wire, later calls would wait behind the abandoned call, so the connection is replaced.
    if (!this.multiplex && !this.ordered) this.drain();
    else this.closeIfDrained();
  }

  private receive(value: RespValue): void {
    this.health.silent = false;
    if (value.type !== "push") {
      const call = this.inOrder.shift();
      if (call === undefined) throw new ProtocolError(errorLineOf(value) ?? "a reply came that no call had asked for");
      this.answer(call, value);
      return;
    }
    const [kind, id, reply] = value.value;
    const word = kind?.type === "simple" ? kind.value : "";
    if (word === FRAME.reply) {
      const call = this.takeCall(id?.type === "integer" && reply !== undefined ? Number(id.value) : 0);
      if (call !== undefined) this.answer(call, reply);
    } else if (word === FRAME.drain) {
      if (this.phase === "opening") this.close(new ClosedByServer("worker-stopping"));
      else this.drain();
    } else if (word === FRAME.moved) {
      this.moved();
    } else if (word === FRAME.bye) {
      this.saidBye = true;
      this.close(new ClosedByServer("worker-stopping"));
    }
  }

  private receiveReply(id: number, bytes: Buffer, start: number, end: number): void {
    this.health.silent = false;
    const call = this.takeCall(id);
    if (call === undefined) return;
    this.noteLatency(call);
    this.noteOutcome(call, false);
    call.succeedWith(bytes, start, end);
    this.closeIfDrained();
  }

  /** Gives undefined for a call that has been withdrawn. */
  private takeCall(id: number): PendingCall | undefined {
    if (id < 1 || id > this.lastId) throw new ProtocolError("a reply came that no call had asked for");
    const call = this.byId.get(id);
    if (call !== undefined) this.byId.delete(id);
    return call;
  }

  private answer(call: PendingCall, value: RespValue): void {
    const line = errorLineOf(value);
    if (line === undefined) {
      this.noteLatency(call);
      this.noteOutcome(call, false);
      call.succeed(value);
    } else this.answerError(call, parseErrorLine(call.command, line));
    if (this.phase === "draining") this.closeIfDrained();
  }

  private answerError(call: PendingCall, error: RpcError): void {
    if (this.phase === "ready" && this.guard?.errorCame()) this.checkSurvival(this.guard);
    if (this.phase === "opening") call.fail(error);
    else if (error.code === "OVERLOADED") {
      this.health.refused(performance.now());
      this.events.overloaded(call, error, this);
    } else if (error.reason === "worker-stopping") {
      this.drain();
      this.events.unanswered(call, error);
    } else if (call.key !== undefined && needsAnotherAttempt(error)) {
      this.events.unanswered(call, settleKey(call, error));
    } else {
      if (error.code === "DEADLINE_EXCEEDED") this.noteLatency(call);
      else this.noteOutcome(call, isServerFailure(error.code));
      call.fail(error);
    }
  }

  /** If the connection is lost, the calls that were held go to another as calls that did not run. */
  private checkSurvival(guard: TinoGuard): void {
    const release = (): void => {
      for (const call of guard.release()) this.send(call);
    };
    const ping = new PendingCall("PING", PING, undefined, release, release);
    ping.staysOnConnection = true;
    this.write(ping, false);
  }

  /** Takes no more calls. The connection closes once its calls are answered and its streams have ended. */
  drain(): void {
    if (this.phase === "opening") this.close(new Error("the connection is closing"));
    if (this.phase === "ready") {
      this.phase = "draining";
      this.events.retired(this);
    }
    this.closeIfDrained();
  }

  closeIfDrained(): void {
    if (this.phase !== "draining" || this.byId.size > 0 || this.streams.size > 0) return;
    if (this.inOrder.toArray().every((call) => call.done)) this.close(new Error("the connection was closed"));
  }

  close(cause: Error): void {
    this.socket.close(cause);
  }

  private lost(cause: Error): void {
    const wasReady = this.phase === "ready";
    const wasOpening = this.phase === "opening";
    this.phase = "closed";
    this.cause = cause;
    for (const timer of this.timers) clearInterval(timer);
    if (wasReady) this.events.retired(this);
    const unanswered = [...this.inOrder.toArray(), ...this.byId.toArray()];
    this.byId.clear();
    for (const call of unanswered) {
      if (wasOpening) call.fail(lostError(call.command, this.address.label, cause, false));
      else this.abandon(call, cause, !this.saidBye && call.batch < this.socket.batch);
    }
    for (const tell of [...this.streams]) tell(cause);
    this.events.closed(this);
  }

  private abandon(call: PendingCall, cause: Error, sent: boolean): void {
    const error = lostError(call.command, this.address.label, cause, sent);
    const wasEverReady = this.timers.length > 0;
    if (call.staysOnConnection || !wasEverReady) call.fail(error);
    else this.events.unanswered(call, error);
  }

  private age(): void {
    for (const call of [...this.byId.toArray(), ...this.inOrder.toArray()]) {
      if (--call.secondsLeft < 0) call.expire(call.fallbackTimeout);
    }
  }

  ping(): void {
    const ping = new PendingCall("PING", PING, undefined, ignore, ignore);
    ping.staysOnConnection = true;
    this.send(ping);
  }

  timedOut(call: PendingCall): void {
    this.noteLatency(call);
    if (this.socket.progress === call.readsBefore) this.suspect();
  }

  /** Has the connection passed over until it answers a ping, which a server that is only slow with one request does at once. */
  suspect(): void {
    if (!this.multiplex || this.health.silent || this.phase !== "ready") return;
    this.health.silent = true;
    this.ping();
  }

  private noteOutcome({ sentAt, staysOnConnection }: PendingCall, hasFailed: boolean): void {
    if (!staysOnConnection) this.hasWorked = true;
    if (sentAt !== 0) this.health.server?.answered(sentAt, hasFailed);
  }

  private noteLatency({ sentAt }: PendingCall): void {
    if (sentAt === 0) return;
    const now = performance.now();
    this.health.took(now - sentAt, now);
  }
}
