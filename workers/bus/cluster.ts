// The default bus: messages travel through the primary. Both ends send what they have in one message for each turn.

import { Fifo } from "../../protocol/collections/fifo.js";
import { type Bus, BusDown, type BusListener, type Survey, type SurveyAnswer } from "../../server/pubsub/bus.js";
import type { Topic } from "../../server/pubsub/topic.js";
import { TopicTable } from "./topic-table.js";

/** Bytes travel as base64, since the channel between the processes carries JSON. */
export type BusRequest =
  | [kind: "listen", topic: Topic, count: number]
  | [kind: "publish", channel: string, message: string]
  | [kind: "survey", question: Survey];

type Answer = number | { found: SurveyAnswer };

/** An answer is to the oldest unanswered request. */
export type BusEvent = Answer | "overflowed" | [topics: Topic[], channel: string, message: string];

/** Collects items, and hands them over once the event loop has dealt with what is ready. */
function batching<T>(send: (items: T[]) => void): (item: T) => void {
  const items: T[] = [];
  return (item) => {
    if (items.push(item) === 1) setImmediate(() => send(items.splice(0)));
  };
}

export class WorkerBus implements Bus {
  private readonly answers: Fifo<(answer: Answer) => void> = new Fifo();
  private readonly post: (request: BusRequest) => void;
  private closed = false;

  constructor(
    private readonly listener: BusListener,
    send: (requests: BusRequest[]) => void,
  ) {
    this.post = batching(send);
  }

  private ask(request: BusRequest, answer: (answer: Answer) => void): void {
    if (this.closed) answer(0);
    else {
      this.post(request);
      this.answers.push(answer);
    }
  }

  listen(topic: Topic, count: number, counted?: () => void): Promise<void> {
    return new Promise((resolve) =>
      this.ask(["listen", topic, count], () => {
        counted?.();
        resolve();
      }),
    );
  }

  publish(channel: Buffer, message: Buffer): Promise<number> {
    const request: BusRequest = ["publish", channel.toString("base64"), message.toString("base64")];
    return new Promise((resolve) => this.ask(request, resolve as (answer: Answer) => void));
  }

  survey(question: Survey): Promise<SurveyAnswer> {
    return new Promise((resolve, reject) =>
      this.ask(["survey", question], (answer) =>
        typeof answer === "number" ? reject(new BusDown("worker-stopping")) : resolve(answer.found),
      ),
    );
  }

  receive(events: BusEvent[]): void {
    for (const event of events) {
      if (event === "overflowed") this.listener.overflowed();
      else if (!Array.isArray(event)) this.answers.shift()?.(event);
      else {
        const [channel, message] = [Buffer.from(event[1], "base64"), Buffer.from(event[2], "base64")];
        for (const topic of event[0]) this.listener.deliver(topic, channel, message);
      }
    }
  }

  /** Without a primary, a message reaches nobody. */
  close(): void {
    this.closed = true;
    while (this.answers.length > 0) this.answers.shift()?.(0);
  }
}

/** A worker, as the primary's end sees it. */
export interface BusMember {
  /** Calls `sent` once the events have left the primary. */
  sendEvents(events: BusEvent[], sent: () => void): void;
}

interface WorkerOutbox {
  post(event: BusEvent): void;
  unsent: number;
  overflowed: boolean;
}

const sizeOf = (event: BusEvent): number =>
  Array.isArray(event) ? 64 + event[0].join().length + event[1].length + event[2].length : 0;

export class PrimaryBus {
  private readonly table: TopicTable<WorkerOutbox> = new TopicTable();
  private readonly outboxes: Map<BusMember, WorkerOutbox> = new Map();

  /** A worker that has more than `mostUnsent` bytes waiting for it misses messages, and is told to drop its subscribers. */
  constructor(private readonly mostUnsent: number) {}

  private outboxOf(member: BusMember): WorkerOutbox {
    const send = (events: BusEvent[]): void =>
      member.sendEvents(events, () => {
        for (const event of events) outbox.unsent -= sizeOf(event);
        if (outbox.unsent === 0) outbox.overflowed = false;
      });
    const outbox = this.outboxes.get(member) ?? { post: batching(send), unsent: 0, overflowed: false };
    this.outboxes.set(member, outbox);
    return outbox;
  }

  handle(member: BusMember, requests: BusRequest[]): void {
    const from = this.outboxOf(member);
    for (const request of requests) {
      if (request[0] === "listen") {
        this.table.listen(from, request[1], request[2]);
        from.post(0);
      } else if (request[0] === "survey") from.post({ found: this.table.survey(request[1]) });
      else {
        const [, channel, message] = request;
        // One copy for each worker, however many of its topics match.
        const matched = new Map<WorkerOutbox, Topic[]>();
        const count = this.table.route(
          Buffer.from(channel, "base64"),
          (to, topic) => matched.get(to)?.push(topic) ?? matched.set(to, [topic]),
        );
        for (const [to, topics] of matched) this.forward(to, [topics, channel, message]);
        from.post(count);
      }
    }
  }

  private forward(outbox: WorkerOutbox, event: BusEvent): void {
    if (outbox.overflowed) return;
    outbox.overflowed = outbox.unsent > this.mostUnsent;
    if (!outbox.overflowed) outbox.unsent += sizeOf(event);
    outbox.post(outbox.overflowed ? "overflowed" : event);
  }

  forget(member: BusMember): void {
    const outbox = this.outboxes.get(member);
    if (outbox !== undefined) this.table.forget(outbox);
    this.outboxes.delete(member);
  }
}
