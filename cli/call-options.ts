// --metadata and --timeout, which reach the server through RPC.WITH.

import type { Words } from "../client/resp/handshake.js";
import { SetupError } from "../protocol/errors.js";
import { encode } from "../protocol/msgpack/encode.js";
import { duration, readAs } from "../server/settings/kinds.js";
import type { Flag, Parsed } from "./flags.js";

export const CALL_FLAGS: Record<string, Flag> = {
  metadata: { placeholder: "KEY=VALUE", help: "Send this along with each call. It may be repeated." },
  timeout: { placeholder: "TIME", help: "Give each call, or each whole stream, up after this long, such as 500ms." },
};

/** In milliseconds, or 0 for none. */
export const timeoutIn = ({ values }: Parsed): number => readAs(duration(), values.timeout ?? "0", "--timeout");

/** The words that stand before a call. Without either flag there are none, so that an older server can be called. */
export function optionWords(parsed: Parsed): Words {
  const entries = (parsed.lists.metadata ?? []).map((pair) => {
    const [key, value] = pair.split(/=(.*)/s);
    // The value is not quoted, since it may be a token.
    if (key === "" || value === undefined) throw new SetupError("--metadata takes KEY=VALUE, such as request-id=7.");
    return [key, value];
  });
  const timeout = timeoutIn(parsed) || undefined;
  if (entries.length === 0 && timeout === undefined) return [];
  return ["RPC.WITH", encode({ timeout, metadata: Object.fromEntries(entries) })];
}
