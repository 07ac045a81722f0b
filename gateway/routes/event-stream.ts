// A command's stream as server-sent events: `data` for each item, and then an `end` or an `error` event.

import { Cursor } from "../../client/calls/cursor.js";
import { textOf } from "../../client/connections/reply.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { REVOKED } from "../failure.js";
import { type HttpExchange, jsonOf } from "../http/exchange.js";
import type { Namespaces, Principal } from "../namespaces.js";
import type { TypedConnection } from "../upstream/typed-connection.js";

/**
 * The server's JSON has no line break outside strings, and escapes those inside strings. So an item is always one line.
 */
const eventsOf = (items: RespValue[]): string => items.map((item) => `data: ${textOf(item)}\n\n`).join("");

/** `connection` is this caller's alone, and closing it stops the stream. */
export async function relayEvents(
  exchange: HttpExchange,
  connection: TypedConnection,
  words: string[],
  options: Buffer,
  namespaces: Namespaces,
  principal: Principal,
): Promise<void> {
  let revoked = false;
  const review = (): void => {
    revoked ||= !namespaces.ruleOf(principal)?.permits(words[0]);
    if (revoked) connection.close();
  };
  const stayOpen = (): void => {};
  let begun = false;
  exchange.onEnd = () => connection.close();
  namespaces.watchers.add(review);
  // While the worker drains, the connection would otherwise close between two fetches.
  connection.rpc.streams.add(stayOpen);
  try {
    const cursor = new Cursor(words[0], await connection.ask(["RPC.ITER", ...words], options), connection);
    while (!exchange.over) {
      const batch = await cursor.next(1000);
      // The response begins only after the first fetch, so that a stream which fails at once gets an error status.
      if (!begun) exchange.beginStream("text/event-stream");
      begun = true;
      // A comment each second keeps proxies from closing a quiet stream.
      if (batch === "quiet") await exchange.write(":\n\n");
      else if (batch !== "ended") await exchange.write(eventsOf(batch));
      else return exchange.finish("event: end\ndata: null\n\n");
    }
  } catch (error) {
    const failure = revoked ? REVOKED : exchange.explain(error);
    if (begun) exchange.finish(`event: error\ndata: ${jsonOf(failure)}\n\n`);
    else exchange.fail(failure);
  } finally {
    namespaces.watchers.delete(review);
  }
}
