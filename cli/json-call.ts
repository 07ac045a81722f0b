// A call in JSON whose result is printed, for `respack call` and `respack repl`.

import { setTimeout as delay } from "node:timers/promises";
import type { RespConnection } from "../client/connections/resp-connection.js";
import type { CommandDescription } from "../protocol/description.js";
import { RpcError } from "../protocol/errors.js";
import { stringifyJson } from "../protocol/json.js";
import { printJson } from "./output.js";

export interface JsonCall {
  words: string[];
  command: CommandDescription | undefined;
  /** The lines to feed to a command that receives a stream. */
  input(): AsyncIterable<string>;
  signal?: AbortSignal;
}

/** Makes a call, and prints its result, or each item of its stream, as a line of JSON. */
export async function callAndPrint(
  connection: RespConnection,
  { words, command, input, signal }: JsonCall,
): Promise<void> {
  if (!command?.yields && !command?.receives) {
    const reply = await connection.send(["JSON", ...words]);
    await printJson(command === undefined ? stringifyJson(reply) : reply);
    return;
  }
  const cursor = String(await connection.send(["JSON", "RPC.ITER", ...words]));
  let failure: unknown;
  let feeding = Boolean(command.receives);
  const stopped = (error: unknown): void => {
    // ERR: the handler has finished without reading it all, and its result is still to be fetched.
    if (!(error instanceof RpcError && error.code === "ERR")) failure = error;
  };
  if (feeding)
    void feed(connection, cursor, input())
      .catch(stopped)
      .finally(() => (feeding = false));
  try {
    while (failure === undefined && !signal?.aborted) {
      // Replies come in order, so a fetch that waits would hold the input up.
      const items = (await connection.send([feeding ? "RPC.POLL" : "RPC.NEXT", cursor, 1000])) as string[] | null;
      if (items?.length === 0) return;
      if (items === null && feeding) await delay(20);
      for (const item of items ?? []) await printJson(item);
    }
    if (failure !== undefined) throw failure;
  } finally {
    await connection.send(["RPC.STOP", cursor]).catch(() => {});
  }
}

async function feed(connection: RespConnection, cursor: string, lines: AsyncIterable<string>): Promise<void> {
  const batch: string[] = [];
  let sending: Promise<void> | undefined;
  const sendAll = async (): Promise<void> => {
    while (batch.length > 0) batch.splice(0, Number(await connection.send(["RPC.SEND", cursor, ...batch])));
    sending = undefined;
  };
  for await (const line of lines) {
    if (line.trim() === "") continue;
    batch.push(line);
    sending ??= sendAll();
    sending.catch(() => {});
    if (batch.length >= 256 || line.length > 4096) await sending;
  }
  await sending;
  await connection.send(["RPC.END", cursor]);
}
