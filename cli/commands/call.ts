// respack call

import { printable, SetupError } from "../../protocol/errors.js";
import { linesOf } from "../../protocol/text-file.js";
import { readArguments } from "../argument-files.js";
import { optionWords } from "../call-options.js";
import { type Program, parseFlags } from "../flags.js";
import { callAndPrint } from "../json-call.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { describeRemote, findCommand, openRemote, REMOTE_FLAGS } from "../remote.js";

const PROGRAM: Program = {
  name: "call",
  usage: `<command> [argument...] [flags]

Each argument is JSON, or a bare word for a string. For a typed command, @FILE reads a file, and - standard input.
The result is printed as JSON, and a stream as JSON lines.
A command that receives a stream reads JSON lines from standard input.`,
  flags: REMOTE_FLAGS,
};

/** The server would take any other line for a bare string, such as a comment or a piece of an indented array. */
async function* jsonOnly(lines: AsyncIterable<string>): AsyncGenerator<string> {
  let count = 0;
  for await (const line of lines) {
    if (line.trim() === "") continue;
    count++;
    try {
      JSON.parse(line);
    } catch {
      throw new SetupError(
        `Value ${count} of the input is not JSON: ${printable(line, 60)}. Each line must hold one whole value.`,
      );
    }
    yield line;
  }
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const words = parsed.positionals;
  if (words.length === 0)
    throw new SetupError("Name a command, as in: respack call add 1 2. respack describe lists them.");
  exitQuietlyOnClosedPipe();
  const options = optionWords(parsed);
  const connection = await openRemote(parsed);
  let reading = false;
  const input = (): AsyncIterable<string> => {
    reading = true;
    return jsonOnly(linesOf(process.stdin));
  };
  try {
    const command = findCommand((await describeRemote(connection, options)).commands, words[0]);
    await callAndPrint(connection, { options, words: await readArguments(words, command), command, input });
  } finally {
    if (reading) process.stdin.destroy();
    await connection.close();
  }
}
