// Connecting and logging in, for every kind of connection.

import { RpcError } from "../../protocol/errors.js";
import { timerDelay } from "../../protocol/timer.js";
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
  const timer = setTimeout(() => socket.close(new Error(`no answer within ${timeout} ms`)), timerDelay(timeout));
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

/** Whether the server has let the socket in and closed it again, as a worker does that is just stopping. Another worker may serve. */
const wasTurnedOut = (error: unknown): boolean =>
  error instanceof RpcError && (error.reason === "peer-closed" || error.reason === "worker-stopping");

/** Makes `attempt` again, a few times, while a stopping worker is what makes it fail. */
export async function retryIfWorkerStopping<T>(attempt: () => Promise<T>, isWanted = (): boolean => true): Promise<T> {
  for (let left = 2; ; left--) {
    try {
      return await attempt();
    } catch (error) {
      if (left === 0 || !wasTurnedOut(error) || !isWanted()) throw error;
    }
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

/** Says what a failed command of the handshake means for the user. */
export function handshakeError(error: RpcError, label: string): RpcError {
  const { code, message, command, reason } = error;
  if (code === "PERMISSION_DENIED") return Object.assign(error, { message: `${label} refused the login` });
  const foreign = reason === "unknown-command";
  if (command !== undefined && !foreign && code !== "ERR") return error;
  const hint = foreign ? "; it is no respack server, and for Tino the client needs multiplex: false" : "";
  return Object.assign(lostError("", label, new Error(message + hint), false), reason && { reason });
}
