// Whether a server's contract would break a client, by the rules of `respack diff`.

import { ARGUMENT_NAME, type Change, diff } from "../../contract/diff/diff.js";
import { contractOf, mapSchemas } from "../../protocol/contract/contract.js";
import { opaque } from "../../protocol/contract/marks.js";
import type { AppDescription, CommandDescription, ServerTraits } from "../../protocol/description.js";
import { callError } from "../../protocol/error-line.js";
import { printable, type RpcError } from "../../protocol/errors.js";
import { decode } from "../../protocol/msgpack/decode.js";
import { encode, MAX_DEPTH } from "../../protocol/msgpack/encode.js";
import { wireName } from "../../protocol/resp/request.js";
import { ask } from "../calls/ask.js";
import type { Channel } from "../connections/channel.js";

const MOST_TOLD = 5;

/** A server lists only the commands that the caller may use. An argument that is not JSON makes sure that nothing runs. */
function isHidden(channel: Channel, name: string): Promise<boolean> {
  const options = encode({ json: true, metadata: channel.options.metadata });
  return ask(channel, [name, "?"], options).then(
    () => true,
    ({ reason }: RpcError) => reason !== "unknown-command",
  );
}

async function servedBy(channel: Channel): Promise<AppDescription> {
  const reply = (await ask(channel, ["RPC.DESCRIBE"], encode({ metadata: channel.options.metadata }))) as {
    value: Uint8Array;
  };
  const served = decode(reply.value, { maxDepth: MAX_DEPTH }) as AppDescription & ServerTraits;
  if (served.features !== undefined) return served;
  // The first release writes {} for what it cannot describe.
  const commands = served.commands.map((each) =>
    mapSchemas(each, (schema) => (Object.keys(schema).length === 0 ? opaque("library") : schema)),
  );
  return { ...served, commands };
}

/** Gives the error for a server that would break a caller of these commands. It rejects if the server cannot be asked. */
export async function mismatchOf(channel: Channel, own: CommandDescription[]): Promise<RpcError | undefined> {
  const served = await servedBy(channel);
  const byName = new Map(served.commands.map((command) => [wireName(command.name), command]));
  const known = await Promise.all(
    own.map(async (command) => {
      const theirs = byName.get(wireName(command.name));
      if (theirs === undefined) return (await isHidden(channel, command.name)) ? [] : [command];
      // A login is the app's business, and the rest concerns only HTTP callers.
      return [{ ...command, requiresAuth: theirs.requiresAuth, eventSource: theirs.eventSource }];
    }),
  );
  const breaks = ({ verdict, message }: Change): boolean =>
    verdict === "breaking" && !message.startsWith(ARGUMENT_NAME);
  const changes = diff(contractOf({ statuses: served.statuses, commands: known.flat() }), contractOf(served)).filter(
    breaks,
  );
  if (changes.length === 0) return undefined;
  const told = changes
    .slice(0, MOST_TOLD)
    .map(({ command, path, message }) => `${command}${path && ` ${path}`}: ${message}`);
  const more = changes.length > MOST_TOLD ? `; and ${changes.length - MOST_TOLD} more` : "";
  const message = `the server does not keep this client's contract: ${printable(told.join("; "), 2000)}${more}`;
  return callError("RPC.DESCRIBE", "CONTRACT_MISMATCH", message, { data: changes, mayHaveRun: false });
}
