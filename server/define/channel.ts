// Pub/sub as the app's own code sees it: channels with schemas, and the types of `ctx.publish` and `ctx.subscribe`.

import type { StandardSchemaV1 as Schema } from "@standard-schema/spec";

/** A channel whose messages are values. `Sent` is what is published, and `Heard` is what subscribers get. */
export interface TypedChannel<Sent = unknown, Heard = Sent> {
  /** The name by which Redis clients know the channel. They get each message as msgpack. */
  readonly name: string;
  /** Checks each message when it is published, and again when it is heard. */
  readonly schema: Schema<Sent, Heard>;
}

/** Gives a channel a schema. What the schema outputs is sent, so the schema must accept its own output. */
export function channel<Sent, Heard extends Sent>(
  name: string,
  schema: Schema<Sent, Heard>,
): TypedChannel<Sent, Heard> {
  if (typeof name !== "string" || typeof schema?.["~standard"]?.validate !== "function")
    throw new TypeError('channel() takes a name and a Standard Schema, as in channel("news", z.string()).');
  return { name, schema };
}

/** The messages of a subscription, oldest first. Awaiting it waits until every later message is sure to be heard. */
export type Messages<Message> = AsyncIterable<Message> & Promise<AsyncIterable<Message>>;

/** Publishes a typed message, and resolves with how many subscribers it had. */
export type PublishValue = <Sent>(channel: TypedChannel<Sent, unknown>, message: NoInfer<Sent>) => Promise<number>;
