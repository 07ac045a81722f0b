// SUBSCRIBE, PUBLISH and their like, for apps that turn pub/sub on. They are guarded and counted as the app's own commands are.

import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply } from "../../protocol/errors.js";
import { LONGEST_GLOB } from "../../protocol/glob.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeResp } from "../../protocol/resp/write.js";
import type { Call } from "../call/call.js";
import { Route, traitsOf } from "../call/route.js";
import type { ChannelAction } from "../define/app.js";
import { BusDown, costOf, isPattern, nameOf, type Topic, topicOf } from "./subscriptions.js";

function checkName(call: Call, request: Request, part: number, pattern: boolean): Buffer {
  const { maxHead } = call.connection.service.settings;
  if (pattern && request.length(part) > LONGEST_GLOB) throw errorReply.tooLarge("a pattern", `${LONGEST_GLOB} bytes`);
  if (request.length(part) > maxHead) throw errorReply.tooLarge("a channel's name", `${maxHead} bytes`, "--max-head");
  return request.copyOf(part);
}

async function authorize({ connection, user }: Call, action: ChannelAction, channel: Buffer): Promise<void> {
  const { app, dialect } = connection.service;
  if (
    app.authorizeChannel &&
    (await app.authorizeChannel(user, action, channel.toString(), connection.hookContext())) !== true
  ) {
    throw dialect.notAllowed("access one of the channels used as arguments");
  }
}

/** What a change of subscriptions is confirmed with: each topic, and how many the connection had after it. */
type Confirmations = [topic: Topic | undefined, count: number][];

class SubscriptionRoute extends Route {
  private readonly patterns: boolean;
  private readonly joins: boolean;

  constructor(syntax: string, summary: string, needsLogin: boolean) {
    super({ ...traitsOf(syntax), summary, builtin: false, needsLogin, barrier: true, inMulti: "refuse" });
    this.patterns = this.name.startsWith("p");
    this.joins = !this.name.includes("un");
  }

  execute(call: Call, request: Request): Promise<Confirmations> {
    if (call.id >= 0) throw errorReply.plain(`${this.name} cannot be wrapped like this`);
    const named = Array.from({ length: request.count - call.firstArgument }, (_, i) =>
      topicOf(this.patterns, checkName(call, request, call.firstArgument + i, this.patterns)),
    );
    return this.joins ? this.join(call, named) : this.leave(call, named);
  }

  private async join(call: Call, topics: Topic[]): Promise<Confirmations> {
    const { connection } = call;
    const { service } = connection;
    for (const topic of topics) await authorize(call, this.patterns ? "psubscribe" : "subscribe", nameOf(topic));
    if (call.done || connection.peerEnded) throw errorReply.cancelled("the caller closed the connection");
    const fresh = [...new Set(topics)].filter((topic) => !connection.topics?.has(topic));
    const { maxSubscriptions } = service.settings;
    if ((connection.topics?.size ?? 0) + fresh.length > maxSubscriptions) {
      throw errorReply.tooLarge("the number of subscriptions", String(maxSubscriptions), "--max-subscriptions");
    }
    const short = service.checkMemory(
      connection,
      fresh.reduce((total, topic) => total + costOf(topic), 0),
    );
    if (short !== undefined) throw short;
    const undo = (): void => {
      for (const topic of fresh) void service.subscriptions.leave(connection, topic);
      service.subscriptions.release(connection, connection.out);
    };
    call.signal.addEventListener("abort", undo);
    const pending: unknown[] = [];
    const confirmations = topics.map((topic): Confirmations[0] => {
      pending.push(service.subscriptions.join(connection, topic));
      return [topic, connection.topics?.size ?? 0];
    });
    try {
      await Promise.all(pending);
    } catch (error) {
      undo();
      throw error;
    }
    return confirmations;
  }

  private async leave({ connection }: Call, named: Topic[]): Promise<Confirmations> {
    const topics =
      named.length > 0 ? named : [...(connection.topics ?? [])].filter((topic) => isPattern(topic) === this.patterns);
    const pending: unknown[] = [];
    const confirmations = (topics.length > 0 ? topics : [undefined]).map((topic): Confirmations[0] => {
      if (topic !== undefined) pending.push(connection.service.subscriptions.leave(connection, topic));
      return [topic, connection.topics?.size ?? 0];
    });
    await Promise.all(pending);
    return confirmations;
  }

  // Messages start to flow only here, so that none can overtake its confirmation.
  write(writer: Writer, result: unknown, { connection }: Call): void {
    for (const [topic, count] of result as Confirmations) {
      if (this.joins) connection.service.subscriptions.confirm(connection, topic as Topic);
      writer.header(connection.protocol === 3 ? 62 : 42, 3);
      for (const part of [this.name, topic === undefined ? null : nameOf(topic), count])
        writeResp(writer, part, connection.protocol);
    }
    connection.service.subscriptions.release(connection, writer);
  }
}

class PublishRoute extends Route {
  constructor(needsLogin: boolean, concurrent: boolean) {
    super({
      ...traitsOf("publish channel message"),
      summary: "Sends a message to a channel's subscribers.",
      builtin: false,
      needsLogin,
      concurrent,
    });
  }

  execute(call: Call, request: Request): Promise<number> {
    const { subscriptions, app } = call.connection.service;
    const channel = checkName(call, request, call.firstArgument, false);
    const message = request.copyOf(call.firstArgument + 1);
    const send = (): Promise<number> =>
      subscriptions.publish(channel, message).catch((error: unknown) => {
        throw error instanceof BusDown ? errorReply.unavailable(error.message) : error;
      });
    return app.authorizeChannel === undefined
      ? send()
      : authorize(call, "publish", channel).then(() => (call.done ? 0 : send()));
  }

  write(writer: Writer, count: unknown): void {
    writer.header(58, count as number);
  }
}

/** Publishes may overlap only where no hook can answer out of order, and no concurrent write can be overtaken. */
export function pubsubRoutes(needsLogin: boolean, concurrent: boolean): Route[] {
  return [
    new SubscriptionRoute("subscribe channel [channel...]", "Listens to channels.", needsLogin),
    new SubscriptionRoute(
      "psubscribe pattern [pattern...]",
      "Listens to the channels that match patterns.",
      needsLogin,
    ),
    new SubscriptionRoute("unsubscribe [channel...]", "Stops listening to channels.", needsLogin),
    new SubscriptionRoute("punsubscribe [pattern...]", "Stops listening to patterns.", needsLogin),
    new PublishRoute(needsLogin, concurrent),
  ];
}

/** RESP2 cannot tell a message from a reply, so a connection that is subscribed may send only these. */
export const isAllowedWhileSubscribed = (route: Route): boolean =>
  route instanceof SubscriptionRoute || ["PING", "QUIT", "RESET"].includes(route.name);
