// `/?cmd=` and RESP bodies: the answer is the raw replies.

import { serialize } from "../../protocol/resp/write.js";
import { badRequest, Failure } from "../failure.js";
import { type HttpExchange, RESP_TYPE, respOf } from "../http/exchange.js";
import type { Namespaces, Principal } from "../namespaces.js";
import { Session } from "../upstream/session.js";
import { commandsIn } from "./commands.js";

const MOST_REPLY_BYTES = 64 << 20;

export async function answerInResp(
  exchange: HttpExchange,
  namespaces: Namespaces,
  principal: Principal,
  input: Buffer,
): Promise<void> {
  const commands = commandsIn(input);
  if (commands.length === 0)
    throw badRequest("there is no command. Send one as ?cmd=ping, or as the body; or see docs");
  const replies: Buffer[] = [];
  let size = 0;
  // The replies so far are kept, since their commands have run.
  const giveUp = (failure: Failure): void => {
    session.close();
    exchange.send(failure.status, RESP_TYPE, Buffer.concat([...replies, respOf(failure)]));
  };
  const session: Session = new Session(namespaces, principal, {
    value(value) {
      const bytes = serialize(value);
      size += bytes.length;
      if (size <= MOST_REPLY_BYTES && exchange.hold(bytes.length)) replies.push(bytes);
      else
        giveUp(
          new Failure(500, "REPLY_TOO_LARGE", "the command ran, but the replies are past 64 MiB, or --max-memory"),
        );
    },
    ended: (failure) => failure && giveUp(failure),
  });
  exchange.onEnd = () => session.close();
  exchange.onTimeout = giveUp;
  try {
    let anyRan = false;
    for (const command of commands) if (!session.closed && (await session.run(command))) anyRan = true;
    session.close();
    exchange.send(anyRan ? 200 : 403, RESP_TYPE, Buffer.concat(replies));
  } catch (error) {
    giveUp(exchange.explain(error));
  }
}
