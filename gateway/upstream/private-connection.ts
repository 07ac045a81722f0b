// A connection to the upstream that one caller has alone, and on which one command runs at a time.

import { type Address, loginOf } from "../../client/connections/address.js";
import { lostError } from "../../client/connections/lost-error.js";
import { errorLineOf, textOf } from "../../client/connections/reply.js";
import { type Question, questionOf, ReplySorter } from "../../client/connections/reply-sorter.js";
import { DEFAULT_CONNECT_TIMEOUT, RespSocket } from "../../client/connections/resp-socket.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";

export type Words = readonly (string | Buffer)[];

export interface PrivateConnectionEvents {
  /** What answers no command: a message, say. */
  value(value: RespValue): void;
  lost(cause: Error): void;
}

interface Asked extends Question {
  /** Whether it is answered by a push frame. */
  multiplexed: boolean;
  answer(value: RespValue): void;
  fail(cause: Error): void;
}

export class PrivateConnection {
  events: PrivateConnectionEvents | undefined = undefined;
  private readonly socket: RespSocket;
  private readonly sorter: ReplySorter = new ReplySorter(2);
  private asked: Asked | undefined = undefined;
  private cause: Error | undefined = undefined;
  private connected = false;

  private constructor(readonly address: Address) {
    const closed = (cause: Error): void => {
      this.cause = cause;
      this.asked?.fail(cause);
      this.events?.lost(cause);
    };
    this.socket = new RespSocket(address, {}, { value: (value) => this.receive(value), closed });
  }

  /** Connects, logs in and runs `setup`. Rejects with the cause, which names the address. */
  static async open(address: Address, setup: Iterable<Words> = []): Promise<PrivateConnection> {
    const connection = new PrivateConnection(address);
    const late = (): void => connection.socket.close(new Error(`no answer within ${DEFAULT_CONNECT_TIMEOUT} ms`));
    const timer = setTimeout(late, DEFAULT_CONNECT_TIMEOUT);
    try {
      await new Promise<void>((resolve, reject) => {
        connection.events = { value: () => {}, lost: (cause) => reject(lostError("", address.label, cause, false)) };
        void connection.socket.connected.then(resolve);
      });
      for (const words of [loginOf(address), address.database && ["SELECT", address.database], ...setup]) {
        const refusal = words && (await connection.ask(words, errorLineOf));
        // The rest of the line is left out, since a server that has no AUTH quotes the password in it.
        if (refusal) throw new Error(`${address.label} refused ${words[0]} (${refusal.split(" ", 1)[0]})`);
      }
      connection.connected = true;
      return connection;
    } catch (error) {
      connection.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** `read` is called as the answer arrives, before anything that follows it. `names` are as `namesIn` gives them. */
  ask<T>(words: Words, read: (answer: RespValue) => T, names: readonly string[] = [String(words[0])]): Promise<T> {
    const command = names[names.length - 1];
    const { label } = this.address;
    return new Promise((resolve, reject) => {
      if (this.cause !== undefined) throw lostError(command, label, this.cause, false);
      this.asked = {
        ...questionOf(command, words.length - names.length),
        multiplexed: names[0] === "RPC.CALL",
        answer: (value) => resolve(read(value)),
        fail: (cause) => reject(lostError(command, label, cause, this.connected)),
      };
      writeResp(this.socket.writer(), words, 2);
    });
  }

  private receive(value: RespValue): void {
    const { asked } = this;
    const frame = asked?.multiplexed && value.type === "push" && textOf(value.value[0]) === "reply";
    if (!(frame || this.sorter.sort(value, asked) === "answer") || asked === undefined) this.events?.value(value);
    else {
      this.asked = undefined;
      asked.answer(value);
    }
  }

  /** Whether it has a subscription. */
  get listening(): boolean {
    return this.sorter.listening;
  }

  setPaused(paused: boolean): void {
    this.socket.setPaused(paused);
  }

  close(): void {
    this.events = undefined;
    this.socket.discard();
  }
}
