// A topic is what a connection can subscribe to: a channel or a pattern.

/** `=` and a channel, or `~` and a pattern, with one character for each byte. */
export type Topic = string;

export const topicOf = (isPattern: boolean, name: Buffer): Topic => (isPattern ? "~" : "=") + name.toString("latin1");
export const nameOf = (topic: Topic): Buffer => Buffer.from(topic.slice(1), "latin1");
export const isPattern = (topic: Topic): boolean => topic[0] === "~";

/** What a subscription is taken to cost in memory besides its name. A pattern has a compiled form. */
export const costOf = (topic: Topic): number => topic.length * 2 + (isPattern(topic) ? 2048 + topic.length * 32 : 512);
