// What the subcommands that talk to a running server share: its address, its description, and calls in JSON.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { RespConnection } from "../client/connections/resp-connection.js";
import { type CommandDescription, readDescription } from "../protocol/description.js";
import { messageOf, printable, RpcError, SetupError } from "../protocol/errors.js";
import { stringifyJson } from "../protocol/json.js";
import type { Flag, Parsed } from "./flags.js";

const DEFAULT_URL = "redis://127.0.0.1:7777";

export const REMOTE_FLAGS: Record<string, Flag> = {
  url: {
    placeholder: "URL",
    help: `The server, as redis://[user:password@]host:port. Default: RESPACK_URL, or ${DEFAULT_URL}.`,
  },
  username: { placeholder: "TEXT", help: "The name to log in with." },
  password: { placeholder: "TEXT", help: "The password. RESPACK_PASSWORD keeps it out of the process list." },
  tlsCa: { placeholder: "FILE", help: "Trust this PEM authority, for rediss://." },
  tlsCert: { placeholder: "FILE", help: "Show this PEM client certificate." },
  tlsKey: { placeholder: "FILE", help: "The client certificate's PEM key." },
};

export const NO_COMMANDS =
  "The server has no typed command that this caller may use. Log in with --password if it needs that. For raw commands: respack call command list.";

function adviceFor({ code, cause }: RpcError): string {
  if (/cert/i.test(messageOf(cause)))
    return "Trust its authority with --tls-ca, and use a name that its certificate has.";
  if (code === "UNAVAILABLE" && !/ssl|tls/i.test(messageOf(cause))) return "Check that the server runs, or pass --url.";
  return "Check --url: a server with TLS needs rediss://, and one without redis://. It may also want --tls-cert.";
}

export async function openRemote({
  url,
  username,
  password,
  tlsCa,
  tlsCert,
  tlsKey,
}: Parsed["values"]): Promise<RespConnection> {
  try {
    const [ca, cert, key] = [tlsCa, tlsCert, tlsKey].map((path) =>
      path === undefined ? undefined : readFileSync(path),
    );
    const address = url ?? (process.env.RESPACK_URL || DEFAULT_URL);
    // RespConnection's default port is Redis's.
    const withPort =
      URL.canParse(address) && /^rediss?:/.test(address)
        ? Object.assign(new URL(address), { port: new URL(address).port || "7777" })
        : address;
    return await RespConnection.open(withPort, {
      username,
      password: password ?? (process.env.RESPACK_PASSWORD || undefined),
      tls: ca || cert || key ? { ca, cert, key } : undefined,
      timeout: 0,
    });
  } catch (error) {
    if (error instanceof RpcError && error.code === "PERMISSION_DENIED")
      throw new SetupError("PERMISSION_DENIED: the server refused the login.");
    const why = printable(messageOf(error).replace(/; the call (did not|may have) run/, ""), 500).replace(/\.?$/, ".");
    throw new SetupError(error instanceof RpcError ? `${why} ${adviceFor(error)}` : why);
  }
}

export async function describeRemote(connection: RespConnection): Promise<CommandDescription[]> {
  const reply = await connection.send(["RPC.DESCRIBE"], { bytes: true });
  return readDescription(reply as Buffer);
}

/** Describes the server that the flags name, on a connection of its own. */
export async function fetchDescription(values: Parsed["values"]): Promise<CommandDescription[]> {
  const connection = await openRemote(values);
  return describeRemote(connection).finally(() => connection.close());
}

export function errorText({ code, message, data }: RpcError): string {
  // On the wire it is bare, as in Tino.
  if (message === "PERMISSION_DENIED")
    return `${code}: this caller may not do that. Log in with --password, or as another user.`;
  const details =
    data === undefined || code === "VALIDATION_ERROR" || code === "INVALID_MSGPACK" ? "" : ` ${stringifyJson(data)}`;
  return printable(message === code ? code : `${code}: ${message}${details}`, 100_000);
}

/** Prints a line of JSON, waiting while the reader is behind. Escaping a control character leaves JSON's meaning alone. */
async function print(json: unknown): Promise<void> {
  if (!process.stdout.write(`${printable(String(json), Number.POSITIVE_INFINITY)}\n`))
    await once(process.stdout, "drain");
}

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
    await print(command === undefined ? stringifyJson(reply) : reply);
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
      for (const item of items ?? []) await print(item);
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

export const findCommand = (commands: CommandDescription[], name: string): CommandDescription | undefined =>
  commands.find((command) => command.name.toUpperCase() === name.toUpperCase());

/** `respack call range 1000000 | head` ends by the reader going away, which is no failure. */
export function exitQuietlyOnClosedPipe(): void {
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
    process.exit(0);
  });
}
