// A command's stream as server-sent events: `data` for each item, and then an `end` or an `error` event.

import { textOf } from "../../client/connections/reply-sorter.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { REVOKED } from "../failure.js";
import { jsonOf, type Visit } from "../http/exchange.js";
import type { Caller, Namespaces } from "../namespaces.js";
import type { Link } from "../upstream/typed-connection.js";

/** JSON has no line break outside its strings, and escapes those inside, so an item is always one line. */
const eventsOf = (items: RespValue[]): string => items.map((item) => `data: ${textOf(item)}\n\n`).join("");

/** `link` is this caller's alone, and closing it stops the stream. */
export async function relayEvents(
  visit: Visit,
  link: Link,
  words: string[],
  options: Buffer,
  namespaces: Namespaces,
  caller: Caller,
): Promise<void> {
  let revoked = false;
  const review = (): void => {
    revoked ||= !namespaces.ruleOf(caller)?.permits(words[0]);
    if (revoked) link.close();
  };
  const stayOpen = (): void => {};
  let begun = false;
  visit.onEnd = () => link.close();
  namespaces.watchers.add(review);
  // While the worker drains, the connection would otherwise close between two fetches.
  link.channel.streams.add(stayOpen);
  try {
    const { value: cursor } = (await link.ask(["RPC.ITER", ...words], options)) as { value: number };
    while (!visit.over) {
      const batch = await link.ask(["RPC.NEXT", String(cursor), "1000"]);
      // Only now, so that a stream which fails at once gets a status that says so.
      if (!begun) visit.beginStream("text/event-stream");
      begun = true;
      // A comment each second keeps proxies from closing a quiet stream.
      if (batch.type !== "array") await visit.write(":\n\n");
      else if (batch.value.length > 0) await visit.write(eventsOf(batch.value));
      else return visit.finish("event: end\ndata: null\n\n");
    }
  } catch (error) {
    const failure = revoked ? REVOKED : visit.explain(error);
    if (begun) visit.finish(`event: error\ndata: ${jsonOf(failure)}\n\n`);
    else visit.fail(failure);
  } finally {
    namespaces.watchers.delete(review);
  }
}
