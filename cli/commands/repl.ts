// respack repl

import { createInterface } from "node:readline";
import type { Words } from "../../client/resp/handshake.js";
import type { RespConnection } from "../../client/resp/resp-connection.js";
import { contractOf } from "../../protocol/contract/contract.js";
import { messageOf, RpcError, SetupError } from "../../protocol/errors.js";
import { linesOf } from "../../protocol/text-file.js";
import { optionWords } from "../call-options.js";
import { CHANGES_CONNECTION } from "../cancellable.js";
import { type Program, parseFlags } from "../flags.js";
import { callAndPrint } from "../json-call.js";
import { exitQuietlyOnClosedPipe } from "../output.js";
import { describeRemote, errorText, findCommand, openRemote, REMOTE_FLAGS } from "../remote.js";
import { commandsUnder, summaryOf } from "./describe.js";

const PROGRAM: Program = {
  name: "repl",
  usage: "[flags]\n\nCalls commands at a prompt, on one connection. Tab completes names; .help lists them.",
  flags: REMOTE_FLAGS,
};

/** Splits at the spaces that are outside JSON strings, arrays and objects, so that JSON is typed as it is. */
function splitArguments(line: string): string[] {
  const words = [""];
  let depth = 0;
  for (const [token] of line.matchAll(/"(?:[^"\\]|\\.)*"|./gsu)) {
    if (token === "[" || token === "{") depth++;
    if (token === "]" || token === "}") depth--;
    if (token === '"') throw new SetupError("A quote is not closed.");
    if (depth <= 0 && /^\s$/.test(token)) words.push("");
    else words[words.length - 1] += token;
  }
  return words.filter((word) => word !== "");
}

/** A call cannot be wrapped in RPC.CALL inside a MULTI, or under RESP2. */
type Mode = "usual" | "multi" | "resp2";

function modeAfter(mode: Mode, [word, version]: string[]): Mode {
  const name = word.toLowerCase();
  if (name === "reset" || (name === "hello" && version !== undefined)) return version === "3" ? "usual" : "resp2";
  if (mode === "resp2") return mode;
  return name === "multi" ? "multi" : name === "exec" || name === "discard" ? "usual" : mode;
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  exitQuietlyOnClosedPipe();
  const options = optionWords(parsed);
  const connection = await openRemote(parsed);
  try {
    await readAndCall(connection, options);
  } finally {
    process.stdin.destroy();
    await connection.close();
  }
}

async function readAndCall(connection: RespConnection, options: Words): Promise<void> {
  let app = await describeRemote(connection, options);
  let { commands } = app;
  const completer = (line: string): [string[], string] => {
    const [, help = "", start] = /^\s*(\.help\s+)?(.*)$/s.exec(line) as RegExpExecArray;
    const names = [...commands.map(({ name }) => name), ...(help ? [] : [".help", ".exit"])];
    return [names.filter((name) => name.toLowerCase().startsWith(start.toLowerCase())), start];
  };
  const interactive = process.stdin.isTTY === true;
  const prompt = interactive
    ? createInterface({ input: process.stdin, output: process.stdout, completer, prompt: "respack> " })
    : undefined;
  const lines = prompt?.[Symbol.asyncIterator]() ?? linesOf(process.stdin);
  let current: AbortController | undefined;
  let wasInterrupted = false;
  prompt?.on("line", () => (wasInterrupted = false));
  prompt?.on("SIGINT", () => {
    const call = current;
    if (call?.signal.aborted || (wasInterrupted && prompt.line === "")) process.exit(130);
    if (call !== undefined) {
      call.abort();
      setTimeout(() => current === call && console.error("Waiting for the server. Ctrl-C again leaves."), 500).unref();
      return;
    }
    wasInterrupted = prompt.line === "";
    for (const name of ["e", "u"]) prompt.write(null, { ctrl: true, name });
    if (wasInterrupted) console.log("\nType exit, or press Ctrl-C again, to leave.");
    prompt.prompt();
  });
  // A line that a finished stream was still waiting for belongs to the prompt.
  let awaited: Promise<IteratorResult<string>> | undefined;
  const peek = (): Promise<IteratorResult<string>> => (awaited ??= lines.next());
  const take = (): Promise<IteratorResult<string>> => peek().finally(() => (awaited = undefined));
  let mode: Mode = "usual";
  let inputOpen = false;
  async function* input(): AsyncGenerator<string> {
    const call = current;
    if (interactive) console.log("Type one value on each line, and an empty line to end.");
    while (inputOpen && current === call) {
      const { done, value } = await peek();
      if (current !== call) return;
      awaited = undefined;
      inputOpen = !done && value !== "";
      if (inputOpen) yield value;
    }
  }

  if (interactive) console.log("Tab completes a command's name. .help lists the commands, and exit leaves.");
  for (;;) {
    prompt?.prompt();
    const { done, value } = await take();
    if (done || value.trim() === ".exit" || (value.trim() === "exit" && !findCommand(commands, "exit"))) break;
    try {
      const words = splitArguments(value);
      if (words[0] === ".help" || (words[0] === "help" && !findCommand(commands, "help"))) {
        console.log(
          summaryOf(contractOf({ commands: words.length === 1 ? commands : commandsUnder(commands, words[1]) })),
        );
      } else if (words.length > 0) {
        current = new AbortController();
        inputOpen = Boolean(findCommand(commands, words[0])?.receives);
        await callAndPrint(connection, {
          options,
          words,
          command: findCommand(commands, words[0]),
          input,
          signal: current.signal,
          isCancellable: interactive && mode === "usual" && !CHANGES_CONNECTION.test(words[0]),
        });
        mode = modeAfter(mode, words);
        if (/^(auth|hello|reset)$/i.test(words[0])) app = await describeRemote(connection, options);
        commands = app.commands;
      }
    } catch (error) {
      if (current?.signal.aborted) console.error("The call was given up.");
      else console.error(error instanceof RpcError ? errorText(error) : messageOf(error));
      if (!interactive) process.exitCode = 1;
    }
    current = undefined;
    // In a script, what is left of a stream's input must not be run as commands.
    while (inputOpen && !interactive) inputOpen = Boolean((await take()).value);
  }
  prompt?.close();
}
