// A call in JSON whose result is printed, for `respack call` and `respack repl`.

import { setTimeout as delay } from "node:timers/promises";
import { Cursor, type InputLimits } from "../client/calls/cursor.js";
import type { Words } from "../client/resp/handshake.js";
import { errorLineOf, textOf } from "../client/resp/reply.js";
import type { RespConnection } from "../client/resp/resp-connection.js";
import type { CommandDescription } from "../protocol/description.js";
import { parseErrorLine } from "../protocol/error-line.js";
import { stringifyJson } from "../protocol/json.js";
import { toReply } from "../protocol/resp/plain.js";
import type { RespValue } from "../protocol/resp/value.js";
import { sendCancellable } from "./cancellable.js";
import { printJson } from "./output.js";

const FETCH_COUNT = 1000;
const INPUT_LIMITS: InputLimits = { count: 256, totalLength: Number.POSITIVE_INFINITY, valueLength: 4096 };

export interface JsonCall {
  /** What `optionWords` gave. */
  options: Words;
  words: string[];
  command: CommandDescription | undefined;
  /** The lines to feed to a command that receives a stream. */
  input(): AsyncIterable<string>;
  signal?: AbortSignal;
  /** Whether `signal` also gives up a request that the server is working on. */
  isCancellable?: boolean;
}

/** Makes a call, and prints its result, or each item of its stream, as a line of JSON. */
export async function callAndPrint(
  connection: RespConnection,
  { options, words, command, input, signal, isCancellable }: JsonCall,
): Promise<void> {
  const send = (request: Words): Promise<RespValue> =>
    isCancellable && signal?.aborted === false
      ? sendCancellable(connection, request, signal)
      : connection.sendExact(request);
  const ask = (request: Words): Promise<RespValue> => send(request).then((reply) => unlessError(reply, request));
  if (!command?.yields && !command?.receives) {
    const reply = toReply(words[0], await ask([...options, "JSON", ...words]), false);
    await printJson(command === undefined ? stringifyJson(reply) : reply);
    return;
  }
  const cursor = new Cursor(words[0], await ask([...options, "JSON", "RPC.ITER", ...words]), { ask });
  let failure: unknown;
  let feeding = Boolean(command.receives);
  if (feeding) {
    let inputFailure: unknown;
    const onFailure = (error: unknown): void => {
      inputFailure = error;
    };
    void cursor.feed({ items: withoutBlanks(input()), encode: String, limits: INPUT_LIMITS, onFailure }).then(() => {
      failure = inputFailure;
      feeding = false;
    });
  }
  try {
    while (failure === undefined && !signal?.aborted) {
      // Replies come in order, so a fetch that waits for an item would hold the input up.
      const items = await (feeding ? cursor.poll(FETCH_COUNT) : cursor.next(FETCH_COUNT));
      if (items === "ended") return;
      if (items !== "quiet") for (const item of items) await printJson(textOf(item));
      else if (feeding) await delay(20);
    }
    if (failure !== undefined) throw failure;
  } finally {
    cursor.stop();
  }
}

function unlessError(reply: RespValue, words: Words): RespValue {
  const line = errorLineOf(reply);
  if (line !== undefined) throw parseErrorLine(String(words[0]), line);
  return reply;
}

async function* withoutBlanks(lines: AsyncIterable<string>): AsyncGenerator<string> {
  for await (const line of lines) if (line.trim() !== "") yield line;
}
