// Reads the commands in a query, a body or a message. The gateway encodes them again for the upstream, so the upstream
// cannot parse them differently.

import { NOTHING, RequestReader, WHOLE } from "../../protocol/resp/request-reader.js";
import { badRequest, Failure } from "../failure.js";

export interface Command {
  words: Buffer[];
  /** Whether the command came as a line of words, rather than as a RESP array. */
  inline: boolean;
}

const LONGEST_LINE = 1 << 20;
const MOST_COMMANDS = 10_000;
const MOST_WORDS = 200_000;
const LINE_END = Buffer.from("\r\n");

/** Throws a `Failure` unless all of `bytes` is whole commands. The last line end may be left out. */
export function commandsIn(bytes: Buffer): Command[] {
  const input = Buffer.concat([bytes, LINE_END]);
  const reader = new RequestReader(LONGEST_LINE);
  const { request } = reader;
  const commands: Command[] = [];
  let words = 0;
  reader.feed(input, input.length);
  for (let found = reader.next(); found !== NOTHING; found = reader.next()) {
    words += request.count;
    if (commands.length === MOST_COMMANDS || words > MOST_WORDS)
      throw new Failure(413, "TOO_LARGE", `the limit is ${MOST_COMMANDS} commands and ${MOST_WORDS} words at a time`);
    if (found !== WHOLE) break;
    const wordAt = (_: unknown, i: number): Buffer => request.bytes.subarray(request.start(i), request.end(i));
    commands.push({ words: Array.from({ length: request.count }, wordAt), inline: request.inline });
    reader.advance();
  }
  if (reader.fault !== undefined) throw badRequest(`Protocol error: ${reader.fault.message}`);
  if (reader.midRequest) throw badRequest("Protocol error: the last command is cut short");
  return commands;
}
