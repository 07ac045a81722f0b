// What the subcommands that talk to a running server share: its address, its description, and the text of its errors.

import { type Address, type ConnectionOptions, parseAddress } from "../client/resp/address.js";
import type { Words } from "../client/resp/handshake.js";
import { RespConnection } from "../client/resp/resp-connection.js";
import { type AppDescription, type CommandDescription, readDescription } from "../protocol/description.js";
import { bareTextOf } from "../protocol/error-line.js";
import { printable, RpcError, SetupError } from "../protocol/errors.js";
import { stringifyJson } from "../protocol/json.js";
import { wireName } from "../protocol/resp/request.js";
import { timerDelay } from "../protocol/timer.js";
import { readPem } from "../server/settings/tls-files.js";
import { CALL_FLAGS, optionWords, timeoutIn } from "./call-options.js";
import type { Flag, Parsed } from "./flags.js";

/** The server answers a call whose --timeout has passed. If it is silent for this much longer, it counts as lost. */
const SILENCE_MS = 2000;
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
  ...CALL_FLAGS,
};

export const NO_COMMANDS =
  "The server has no typed command that this caller may use. Log in with --password if it needs that. For raw commands: respack call command list.";

function adviceFor({ code, cause, reason }: RpcError): string {
  if (reason === "proxy-header")
    return "The server's --proxy-protocol names this address as a proxy. Pass the proxy's address in --url.";
  // These are Node's and OpenSSL's codes, such as DEPTH_ZERO_SELF_SIGNED_CERT and ERR_SSL_WRONG_VERSION_NUMBER.
  const failure = String((cause as NodeJS.ErrnoException | undefined)?.code);
  const isHandshake = /^(ERR_SSL_|EPROTO$|ECONNRESET$)/.test(failure);
  if (!isHandshake && /CERT|_SIGNATURE|_CA$/.test(failure))
    return "Trust its authority with --tls-ca, and use a name that its certificate has.";
  if (code === "UNAVAILABLE" && !isHandshake) return "Check that the server runs, or pass --url.";
  return "Check --url: a server with TLS needs rediss://, and one without redis://. It may also want --tls-cert.";
}

/** Reads a server's URL from the command line. RESPACK_PASSWORD counts only if no password is given in another way. */
export function serverAddress(url: string, options: ConnectionOptions = {}): Address {
  const address = parseAddress(url, options, 7777);
  return { ...address, password: address.password ?? (process.env.RESPACK_PASSWORD || undefined) };
}

export async function openRemote(parsed: Parsed): Promise<RespConnection> {
  const { url, username, password, tlsCa, tlsCert, tlsKey } = parsed.values;
  const timeout = timeoutIn(parsed) && timerDelay(timeoutIn(parsed) + SILENCE_MS);
  try {
    const ca = tlsCa && readPem("--tls-ca", tlsCa);
    const cert = tlsCert && readPem("--tls-cert", tlsCert);
    const key = tlsKey && readPem("--tls-key", tlsKey);
    const options = { username, password, tls: ca || cert || key ? { ca, cert, key } : undefined, timeout };
    return await RespConnection.at(serverAddress(url ?? (process.env.RESPACK_URL || DEFAULT_URL), options), options);
  } catch (error) {
    if (error instanceof RpcError && error.code === "PERMISSION_DENIED")
      throw new SetupError("PERMISSION_DENIED: the server refused the login.");
    const why = printable(bareTextOf(error), 500).replace(/\.?$/, ".");
    throw new SetupError(error instanceof RpcError ? `${why} ${adviceFor(error)}` : why);
  }
}

export async function describeRemote(connection: RespConnection, options: Words): Promise<AppDescription> {
  const reply = await connection.send([...options, "RPC.DESCRIBE"], { bytes: true });
  return readDescription(reply as Buffer);
}

/** Describes the server that the flags name, on a connection of its own. */
export async function fetchDescription(parsed: Parsed): Promise<AppDescription> {
  const options = optionWords(parsed);
  const connection = await openRemote(parsed);
  return describeRemote(connection, options).finally(() => connection.close());
}

export function errorText({ code, message, data, reason }: RpcError): string {
  // The server sends this error without a message, as Tino does.
  if (message === "PERMISSION_DENIED")
    return `${code}: this caller may not do that. Log in with --password, or send a token with --metadata. If you did, check the token, and the letter case of its key.`;
  if (reason === "unknown-command" && message === "RPC.WITH")
    return "The server is too old for --metadata and --timeout. Leave them out.";
  const details =
    data === undefined || code === "VALIDATION_ERROR" || code === "INVALID_MSGPACK" ? "" : ` ${stringifyJson(data)}`;
  return printable(message === code ? code : `${code}: ${message}${details}`, 100_000);
}

export const findCommand = (commands: CommandDescription[], name: string): CommandDescription | undefined =>
  commands.find((command) => wireName(command.name) === wireName(name));
