// A connection to the upstream that one caller has alone, and on which one command runs at a time.

import type { Address } from "../../client/resp/address.js";
import { shakeHands, type Words } from "../../client/resp/handshake.js";
import { lostError } from "../../client/resp/lost-error.js";
import { errorLineOf, textOf } from "../../client/resp/reply.js";
import { type Question, questionOf, ReplySorter } from "../../client/resp/reply-sorter.js";
import { RespSocket } from "../../client/resp/resp-socket.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import { FRAME } from "../../protocol/rpc.js";
import { unwrap } from "../../protocol/wrappers.js";

export interface PrivateConnectionEvents {
  /** Called with a value that answers no command, such as a published message. */
  value(value: RespValue): void;
  lost(cause: Error): void;
}

interface Asked extends Question {
  /** Whether the command is an RPC.CALL, which is answered by a push frame. */
  multiplexed: boolean;
  answer(value: RespValue): void;
  fail(cause: Error): void;
}

export class PrivateConnection {
  events: PrivateConnectionEvents | undefined = undefined;
  private readonly socket: RespSocket;
  private readonly sorter: ReplySorter = new ReplySorter(2);
  private asked: Asked | undefined = undefined;
  /** Whether the handshake is over. Until then, no command of the caller can have run. */
  private ready = false;

  private constructor(readonly address: Address) {
    const closed = (cause: Error): void => {
      this.asked?.fail(cause);
      this.events?.lost(cause);
    };
    this.socket = new RespSocket(address, {}, { value: (value) => this.receive(value), closed });
  }

  /** Connects, logs in and runs `setup`. Rejects with the cause, which names the address. */
  static async open(address: Address, setup: Iterable<Words> = []): Promise<PrivateConnection> {
    const connection = new PrivateConnection(address);
    const ask = (words: Words): Promise<void> => connection.askInHandshake(words);
    await shakeHands(connection.socket, { protocol: 2, selectDatabase: true, setup, ask });
    connection.ready = true;
    return connection;
  }

  private async askInHandshake(words: Words): Promise<void> {
    const refusal = await this.ask(words, errorLineOf);
    if (!refusal) return;
    this.close();
    // Only the error's code is shown, because a server that has no AUTH quotes the password in the rest of the line.
    throw new Error(`${this.address.label} refused ${words[0]} (${refusal.split(" ", 1)[0]})`);
  }

  /**
   * Sends a command. `read` gets the answer as soon as it arrives, before any later value is handled.
   */
  ask<T>(words: Words, read: (answer: RespValue) => T): Promise<T> {
    const question = questionOf(words);
    const { command } = question;
    const { label } = this.address;
    return new Promise((resolve, reject) => {
      if (this.socket.cause !== undefined) throw lostError(command, label, this.socket.cause, false);
      this.asked = {
        ...question,
        multiplexed: unwrap(words).names[0] === "RPC.CALL",
        answer: (value) => resolve(read(value)),
        fail: (cause) => reject(lostError(command, label, cause, this.ready)),
      };
      writeResp(this.socket.writer(), words, 2);
    });
  }

  private receive(value: RespValue): void {
    const { asked } = this;
    const frame = asked?.multiplexed && value.type === "push" && textOf(value.value[0]) === FRAME.reply;
    if (!(frame || this.sorter.sort(value, asked) === "answer") || asked === undefined) this.events?.value(value);
    else {
      this.asked = undefined;
      asked.answer(value);
    }
  }

  /** Whether the connection has a subscription. */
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
