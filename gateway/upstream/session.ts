// One caller's commands, from a request or a WebSocket. Each command is checked against the acl, and then runs on the
// caller's private connection.

import type { Address } from "../../client/resp/address.js";
import type { Words } from "../../client/resp/handshake.js";
import { errorLineOf } from "../../client/resp/reply.js";
import { breaksTurns } from "../../client/resp/reply-sorter.js";
import { encode } from "../../protocol/msgpack/encode.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { readCallOptions } from "../../protocol/rpc.js";
import { unwrap, WRAPPERS } from "../../protocol/wrappers.js";
import { Failure, REVOKED, UNKNOWN_TOKEN, unreachable } from "../failure.js";
import type { Namespaces, Principal } from "../namespaces.js";
import type { Command } from "../routes/commands.js";
import { PrivateConnection } from "./private-connection.js";
import { settingsIn } from "./replay.js";
import type { Servers } from "./servers.js";

export interface SessionEvents {
  value(value: RespValue): void;
  /** Called with a failure if the session cannot go on. Called without a failure if the caller has sent QUIT. */
  ended(failure?: Failure): void;
}

const OK: RespValue = { type: "simple", value: "OK" };
const error = (value: string): RespValue => ({ type: "error", value });

const MOST_REDIRECTIONS = 5;
const SUBSCRIPTIONS = ["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"];
/** The commands that go on sending data after their answer. Streams do too, and are recognised by RPC.ITER. */
const LASTING = /^([PS]?SUBSCRIBE|MONITOR|CLIENT TRACKING)$/;
const OTHER_UPSTREAM = new Failure(503, "UNAVAILABLE", "the gateway has been given another upstream");
/**
 * A script can return any error. If the gateway followed a MOVED from a script, the script could have the password sent
 * anywhere.
 */
const SCRIPTS = /^(EVAL|FCALL|TFCALL|EXEC$)/;

export class Session {
  private connection: PrivateConnection | undefined = undefined;
  private servers: Servers | undefined = undefined;
  private respack = false;
  private takesOptions = false;
  private readonly settings: Map<string, Words> = new Map();
  /** The commands that are still at work on the connection, such as subscriptions and streams. */
  private readonly lasting: Set<string> = new Set();
  /** The commands that wait for an EXEC. */
  private readonly pending: Set<string> = new Set();
  private running: readonly string[] = [];
  private multi: "no" | "open" | "spoiled" = "no";
  private paused = false;
  closed = false;

  constructor(
    private readonly namespaces: Namespaces,
    private principal: Principal,
    private readonly events: SessionEvents,
  ) {
    namespaces.watchers.add(this.review);
  }

  /** Whether the connection has state that cannot be replayed on another connection. */
  private get tied(): boolean {
    return this.lasting.size > 0 || this.pending.size > 0 || this.multi === "spoiled";
  }

  private readonly review = (): void => {
    const rule = this.namespaces.ruleOf(this.principal);
    if (rule === undefined) this.end(UNKNOWN_TOKEN);
    else if (![...this.running, ...this.lasting, ...this.pending].every((name) => rule.permits(name)))
      this.end(REVOKED);
    else if (this.tied && this.namespaces.get(this.principal.namespace)?.servers !== this.servers)
      this.end(OTHER_UPSTREAM);
  };

  /** Gives the reply to `events.value`, and says whether the command was let through. Throws if the upstream fails. */
  async run({ words, inline }: Command): Promise<boolean> {
    const { names, firstArgument } = unwrap(words);
    const name = names[names.length - 1];
    if (names[0] === "AUTH" && words.length === 2 && this.takeToken(words[1].toString())) return true;
    const rule = this.namespaces.ruleOf(this.principal);
    if (!names.every((each) => rule?.permits(each))) return this.refuse("ERR unauthorized");
    // After a command that suppresses replies, the caller would wait for ever. MONITOR is allowed, and its lines are
    // passed on.
    if (name !== "MONITOR" && breaksTurns(name, words[firstArgument]?.toString("latin1", 0, 8)))
      return this.refuse("ERR this command cannot be used through the gateway");
    // Commands run one at a time, so there is no call to cancel.
    if (name === "RPC.CANCEL" && names[0] !== "RPC.CALL") return true;
    this.running = names;
    try {
      if (name === "QUIT") {
        this.events.value(OK);
        this.end();
      } else if (name === "EXEC" && this.multi === "spoiled") {
        await (await this.connect()).ask(["DISCARD"], () => this.leaveMulti());
        this.events.value(error("EXECABORT Transaction discarded because of previous errors."));
      } else await this.forward(words, names, inline);
      return true;
    } finally {
      this.running = [];
    }
  }

  /** As in rfront, AUTH with one of the gateway's tokens is for the gateway. */
  private takeToken(token: string): boolean {
    const principal = { ...this.principal, token };
    if (token === "" || this.namespaces.ruleOf(principal) === undefined) return false;
    this.principal = principal;
    this.events.value(OK);
    this.review();
    return true;
  }

  private refuse(line: string): false {
    if (this.multi === "open") this.multi = "spoiled";
    this.events.value(error(line));
    return false;
  }

  private async forward(given: Words, givenNames: string[], inline: boolean): Promise<void> {
    let connection = await this.connect();
    const words = this.respack ? this.wrapped(given, givenNames, inline) : given;
    for (let left = MOST_REDIRECTIONS; ; left--) {
      const from = connection.address;
      const read = (answer: RespValue): Address | undefined => {
        const refusal = errorLineOf(answer.type === "push" ? (answer.value[2] ?? answer) : answer);
        const moved = refusal && left > 0 && !this.tied ? this.servers?.redirection(refusal, from) : undefined;
        const believable = moved?.listed && moved.address !== from && left === MOST_REDIRECTIONS;
        if (moved && (believable || !SCRIPTS.test(givenNames[0]))) return moved.address;
        this.events.value(answer);
        this.note(given, givenNames, refusal);
        return undefined;
      };
      let isAnswered = false;
      this.servers?.watch(from, () => !isAnswered);
      const address = await connection.ask(words, read);
      isAnswered = true;
      if (address === undefined) return;
      connection = this.use(
        await PrivateConnection.open(address, this.replay()).catch((cause) => Promise.reject(unreachable([cause]))),
      );
    }
  }

  /** Puts a command for respack inside the wrappers that it needs. */
  private wrapped(given: Words, names: string[], inline: boolean): Words {
    const hasOptions = names[0] === "RPC.CALL" || names[0] === "RPC.WITH";
    // respack reads inline arguments as JSON. The gateway sends RESP, whose arguments respack reads as msgpack unless
    // the command is wrapped in JSON.
    const needsJson = inline && (hasOptions ? (names[1] ?? "JSON") : names[0]) !== "JSON";
    const words = needsJson
      ? given.toSpliced(hasOptions ? 1 + (WRAPPERS.get(names[0]) as number) : 0, 0, "JSON")
      : given;
    const added = this.principal.options;
    if (added === undefined || !this.takesOptions) return words;
    if (!hasOptions) return ["RPC.WITH", encode(added), ...words];
    const at = WRAPPERS.get(names[0]) as number;
    const bytes = Buffer.from(words[at] ?? "");
    const own = bytes.length === 0 ? {} : readCallOptions(bytes, 0, bytes.length);
    // The server says what is wrong with options that cannot be read.
    if (typeof own === "string" || at >= words.length) return words;
    const trace = own.traceparent === undefined && added;
    return words.with(at, encode({ ...own, ...trace, metadata: { ...own.metadata, ...added.metadata } }));
  }

  /** Keeps track of the connection's state. */
  private note(words: Words, names: string[], refusal: string | undefined): void {
    const name = names[names.length - 1];
    const args = words.slice(unwrap(words).firstArgument);
    const settings = settingsIn(name, args);
    const action = name === "CLIENT" ? `${name} ${String(args[0]).toUpperCase()}` : name;
    if (name === "EXEC" && args.length === 0 && names[0] !== "RPC.CALL") this.leaveMulti();
    else if (refusal !== undefined) {
      // The upstream has marked the transaction as failed, and a new connection would forget that.
      if (this.multi === "open") this.pending.add("MULTI");
    } else if (name === "RESET") {
      // RESET has also undone the gateway's login, so the connection is dropped.
      this.drop();
      this.leaveMulti();
      this.settings.clear();
      this.lasting.clear();
    } else if (name === "DISCARD" || (name === "UNWATCH" && this.multi === "no")) this.leaveMulti();
    else if (name === "MULTI") this.multi = "open";
    else if (LASTING.test(action) || names.includes("RPC.ITER")) this.lasting.add(name);
    else if (this.multi !== "no") {
      // A setting that was queued may or may not come to run, so the connection has to stay.
      (settings.length > 0 ? this.lasting : this.pending).add(name);
    } else if (name === "WATCH") this.pending.add(name);
    else if (name.endsWith("UNSUBSCRIBE") && !this.connection?.listening)
      for (const each of SUBSCRIPTIONS) this.lasting.delete(each);
    else for (const [key, setting] of settings) this.settings.set(key, setting);
    if (this.tied) this.review();
  }

  private leaveMulti(): void {
    this.multi = "no";
    this.pending.clear();
  }

  private replay(): Words[] {
    return [...this.settings.values(), ...(this.multi === "no" ? [] : [["MULTI"]])];
  }

  /** Gives the caller's connection, which is opened if there is none to the present upstream. */
  async connect(): Promise<PrivateConnection> {
    const servers = this.namespaces.get(this.principal.namespace)?.servers;
    if (servers === undefined) throw UNKNOWN_TOKEN;
    if (this.connection !== undefined && servers === this.servers) return this.connection;
    this.respack = await servers.isRespack();
    this.takesOptions = this.respack && this.principal.options !== undefined && (await servers.takesOptions());
    const connection = await servers.reach((address) => PrivateConnection.open(address, this.replay()));
    this.servers = servers;
    return this.use(connection);
  }

  private use(connection: PrivateConnection): PrivateConnection {
    this.drop();
    this.connection = connection;
    connection.events = { value: this.events.value, lost: (cause) => this.lost(connection, cause) };
    connection.setPaused(this.paused);
    if (this.closed) this.drop();
    return connection;
  }

  private lost({ address }: PrivateConnection, cause: Error): void {
    this.connection = undefined;
    const outcome = this.running.length > 0 ? "; the call may have run" : "";
    const message = `the connection to ${address.label} was lost (${cause.message})${outcome}`;
    // A respack app may have had state for the caller, who must not go on as if it were still there.
    if (this.tied || this.respack) this.end(new Failure(502, "CONNECTION_LOST", message));
  }

  private drop(): void {
    this.connection?.close();
    this.connection = undefined;
  }

  /** Stops or resumes reading from the upstream. */
  setPaused(paused: boolean): void {
    this.paused = paused;
    this.connection?.setPaused(paused);
  }

  private end(failure?: Failure): void {
    if (this.closed) return;
    this.close();
    this.events.ended(failure);
  }

  close(): void {
    this.closed = true;
    this.namespaces.watchers.delete(this.review);
    this.drop();
  }
}
