// Knows which worker listens to what, and so where each message goes. It runs in the primary, or in the one process.

import { glob } from "../../protocol/glob.js";
import type { Bus, BusListener, Survey, SurveyAnswer } from "../../server/pubsub/bus.js";
import { isPattern, nameOf, type Topic, topicOf } from "../../server/pubsub/topic.js";
import { detached } from "../../server/runtime/scope.js";

export class TopicTable<Member> {
  /** How many listen to each topic, in each member. */
  private readonly counts: Map<Topic, Map<Member, number>> = new Map();
  private readonly patterns: Map<Topic, (channel: Uint8Array) => boolean> = new Map();

  listen(member: Member, topic: Topic, count: number): void {
    const members = this.counts.get(topic) ?? new Map<Member, number>();
    if (count > 0) members.set(member, count);
    else members.delete(member);
    if (members.size === 0) {
      this.counts.delete(topic);
      this.patterns.delete(topic);
      return;
    }
    this.counts.set(topic, members);
    if (isPattern(topic) && !this.patterns.has(topic)) this.patterns.set(topic, glob(nameOf(topic)));
  }

  forget(member: Member): void {
    for (const topic of [...this.counts.keys()]) this.listen(member, topic, 0);
  }

  survey([kind, names]: Survey): SurveyAnswer {
    if (kind === "numpat") return [this.patterns.size];
    const given = names.map((name) => Buffer.from(name, "latin1"));
    if (kind === "numsub")
      return given.map((name) =>
        [...(this.counts.get(topicOf(false, name))?.values() ?? [])].reduce((a, b) => a + b, 0),
      );
    const matches = given.length === 0 ? () => true : glob(given[0]);
    const channels = [...this.counts.keys()].filter((topic) => !isPattern(topic)).map(nameOf);
    return channels.filter((channel) => matches(channel)).map((channel) => channel.toString("latin1"));
  }

  /** Calls `send` for each member and topic that the channel matches, and says how many listeners that makes. */
  route(channel: Buffer, send: (member: Member, topic: Topic) => void): number {
    const topics = [topicOf(false, channel)];
    for (const [topic, matches] of this.patterns) if (matches(channel)) topics.push(topic);
    let total = 0;
    for (const topic of topics) {
      for (const [member, count] of this.counts.get(topic) ?? []) {
        total += count;
        send(member, topic);
      }
    }
    return total;
  }
}

/** The bus of a server that is one process. */
export function localBus(listener: BusListener): Bus {
  const table = new TopicTable<BusListener>();
  const deliver = detached((name: Buffer, message: Buffer) =>
    table.route(name, (member, topic) => member.deliver(topic, name, message)),
  );
  return {
    async listen(topic, count, counted) {
      table.listen(listener, topic, count);
      counted?.();
    },
    // A microtask later, since a handler may publish in the middle of its own connection's turn.
    publish: (channel, message) => {
      const [name, copy] = [Buffer.from(channel), Buffer.from(message)];
      return Promise.resolve().then(() => deliver(name, copy));
    },
    survey: async (question) => table.survey(question),
    close() {},
  };
}
