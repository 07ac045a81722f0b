// What pub/sub needs of the way between workers.

import type { Topic } from "./topic.js";

export interface BusListener {
  /** Called once for each of this worker's topics that a message matches. */
  deliver(topic: Topic, channel: Buffer, message: Buffer): void;
  /** Messages for this worker have been dropped, because it fell too far behind. */
  overflowed(): void;
  /** The bus is back, and what was published while it was away has not reached this worker. */
  reconnected(): void;
}

/** A message was not sent. This is no `ErrorReply`, since a handler that published has run. */
export class BusDown extends Error {
  constructor(readonly reason: "bus-down" | "worker-stopping") {
    super(reason === "bus-down" ? "the bus cannot be reached" : "the primary is gone");
  }
}

/** A question of PUBSUB, with any pattern or channels. Each character of a name is one byte. */
export type Survey = [kind: "channels" | "numsub" | "numpat", names: string[]];
/** The channels that have subscribers, or each channel's count, or the one count of patterns. */
export type SurveyAnswer = (string | number)[];

/** Carries messages between workers, in each publisher's order. */
export interface Bus {
  /**
   * Says how many listen to a topic in this worker. Resolves once later messages go by that count. `counted` is called
   * before the first message that was published with the new count arrives. A promise's callback would come too late.
   */
  listen(topic: Topic, count: number, counted?: () => void): Promise<unknown>;
  /** Resolves with the number of subscribers that the message was sent to. */
  publish(channel: Buffer, message: Buffer): Promise<number>;
  survey(question: Survey): Promise<SurveyAnswer>;
  close(): void;
}
