#!/usr/bin/env node
// The `respack` program: picks a subcommand, and turns its failure into a message and an exit code.

import { printable, RpcError, SetupError } from "../protocol/errors.js";

type Subcommand = { run(args: string[]): Promise<void>; FAILURE_CODE?: number };

let subcommand: Subcommand | undefined;

// A subcommand is loaded only when it is asked for, so that `call` does not wait for the server's code.
const SUBCOMMANDS: Record<string, [summary: string, load: () => Promise<Subcommand>]> = {
  init: ["Write a small app, a caller and a test.", () => import("./commands/init.js")],
  serve: ["Serve an app.", () => import("./commands/serve.js")],
  call: ["Call a command, with JSON in and out.", () => import("./commands/call.js")],
  describe: ["List the commands of a server or an app, or print its contract.", () => import("./commands/describe.js")],
  repl: ["Call commands at a prompt.", () => import("./commands/repl.js")],
  generate: ["Write a typed Python, Go or TypeScript client, or OpenAPI.", () => import("./commands/generate.js")],
  diff: ["Find the changes that would break an API's callers.", () => import("./commands/diff.js")],
  gateway: ["Serve HTTP and WebSocket in front of a server.", () => import("./commands/gateway.js")],
  top: ["Show live rates and latencies.", () => import("./commands/top.js")],
};

const USAGE = `Usage: respack <command> [--help]

${Object.entries(SUBCOMMANDS)
  .map(([name, [summary]]) => `  ${name.padEnd(10)}${summary}`)
  .join("\n")}`;

async function main([name, ...args]: string[]): Promise<void> {
  if (name === undefined || ["help", "--help", "-h"].includes(name)) console.log(USAGE);
  else if (name === "--version" || name === "-v")
    console.log((await import("./manifest.js")).Manifest.own().fields.version);
  else if (Object.hasOwn(SUBCOMMANDS, name)) {
    subcommand = await SUBCOMMANDS[name][1]();
    await subcommand.run(args);
  } else throw new SetupError(`respack has no command "${printable(name)}".\n\n${USAGE}`);
}

try {
  await main(process.argv.slice(2));
} catch (error) {
  if (error instanceof RpcError) console.error((await import("./remote.js")).errorText(error));
  else console.error(error instanceof SetupError ? error.message : error);
  process.exitCode = subcommand?.FAILURE_CODE ?? 1;
  // An app that was served in this process may have left timers behind.
  if (["serve", "gateway"].includes(process.argv[2])) process.stderr.write("", () => process.exit());
}
