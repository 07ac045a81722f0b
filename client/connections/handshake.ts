// Connecting and logging in, for every kind of connection.

import type { Address } from "./address.js";
import { lostError } from "./lost-error.js";
import type { RespSocket } from "./resp-socket.js";

export type Words = readonly (string | Buffer)[];

export interface Handshake {
  /** RESP3 logs in with HELLO. RESP2 logs in with AUTH, and only if there is a password. */
  protocol: 2 | 3;
  /** Whether to select the database that the address names. */
  selectDatabase: boolean;
  /** The commands that follow the login. */
  setup?: Iterable<Words>;
  /** Milliseconds for the whole handshake, connecting included. */
  timeout?: number;
  /** Sends one command and waits for its reply. It rejects if the server refuses the command. */
  ask(words: Words): Promise<unknown>;
}

export const DEFAULT_CONNECT_TIMEOUT = 5000;

/** Waits for a new socket to connect, and sends the handshake's commands one at a time. A failure closes the socket. */
export async function shakeHands(socket: RespSocket, handshake: Handshake): Promise<void> {
  const { timeout = DEFAULT_CONNECT_TIMEOUT } = handshake;
  const { address } = socket;
  const timer = setTimeout(() => socket.close(new Error(`no answer within ${timeout} ms`)), timeout);
  try {
    await socket.connectedOrClosed;
    for (const words of commandsOf(address, handshake)) await handshake.ask(words);
    if (socket.cause !== undefined) throw lostError("", address.label, socket.cause, false);
  } catch (error) {
    socket.close(error as Error);
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

function commandsOf(address: Address, { protocol, selectDatabase, setup = [] }: Handshake): Words[] {
  const { username, password, database } = address;
  const commands: Words[] = [];
  if (protocol === 3)
    commands.push(password === undefined ? ["HELLO", "3"] : ["HELLO", "3", "AUTH", username ?? "default", password]);
  else if (password !== undefined)
    commands.push(username === undefined ? ["AUTH", password] : ["AUTH", username, password]);
  if (selectDatabase && database !== undefined) commands.push(["SELECT", database]);
  return [...commands, ...setup];
}
