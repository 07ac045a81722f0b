// SUBSCRIBE, PUBLISH and their like, for apps that turn pub/sub on. They are guarded and counted as the app's own commands are.

import type { Writer } from "../../protocol/bytes/writer.js";
import { errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { ARRAY, INTEGER, PUSH } from "../../protocol/resp/value.js";
import { writeResp } from "../../protocol/resp/write.js";
import type { Call, Route } from "../call/call.js";
import { parseSyntax, RouteInfo } from "../call/route.js";
import { authorize, checkName, rethrowUnavailable } from "./checks.js";
import type { Subscriber, Subscriptions } from "./subscriptions.js";
import { SurveyRoute } from "./survey.js";
import { costOf, isPattern, nameOf, type Topic, topicOf } from "./topic.js";

/** What these commands need of the connection that their call came on. */
export interface PubsubHost extends Subscriber {
  readonly subscriptions: Subscriptions;
  /** Whether the peer has sent its FIN. */
  readonly peerEnded: boolean;
}

/** What a change of subscriptions is confirmed with: each topic, and how many the connection had after it. */
type Confirmations = [topic: Topic | undefined, count: number][];

class SubscriptionRoute extends RouteInfo implements Route {
  constructor(
    syntax: string,
    summary: string,
    private readonly change: "join" | "leave",
    private readonly kind: "channels" | "patterns",
    needsLogin: boolean,
  ) {
    super(parseSyntax(syntax), summary, { needsLogin, barrier: true, inMulti: "refuse", whileSubscribed: true });
  }

  private get patterns(): boolean {
    return this.kind === "patterns";
  }

  execute(call: Call, request: Request): Promise<Confirmations> {
    const named = Array.from({ length: request.count - call.firstArgument }, (_, i) =>
      topicOf(this.patterns, checkName(call, request, call.firstArgument + i, this.patterns)),
    );
    return this.change === "join" ? this.join(call, named) : this.leave(call.host as PubsubHost, named);
  }

  private async join(call: Call, topics: Topic[]): Promise<Confirmations> {
    const host = call.host as PubsubHost;
    const { runtime, session, subscriptions } = host;
    for (const topic of topics) await authorize(call, this.patterns ? "psubscribe" : "subscribe", nameOf(topic));
    if (call.done || host.peerEnded) throw errorReply.cancelled("the caller closed the connection");
    const fresh = [...new Set(topics)].filter((topic) => !session.topics?.has(topic));
    const { maxSubscriptions } = runtime.settings;
    if (session.topicCount + fresh.length > maxSubscriptions) {
      throw errorReply.tooLarge("the number of subscriptions", String(maxSubscriptions), "--max-subscriptions");
    }
    const short = runtime.memory.check(
      host.account,
      fresh.reduce((total, topic) => total + costOf(topic), 0),
    );
    if (short !== undefined) throw short;
    const undo = (): void => {
      for (const topic of fresh) void subscriptions.leave(host, topic);
      subscriptions.release(host);
    };
    call.signal.addEventListener("abort", undo);
    const pending: unknown[] = [];
    const confirmations = topics.map((topic): Confirmations[0] => {
      const { metadata } = call.caller;
      if (metadata) session.topicMetadata = (session.topicMetadata ?? new Map()).set(topic, metadata);
      pending.push(subscriptions.join(host, topic));
      return [topic, session.topicCount];
    });
    try {
      await Promise.all(pending);
    } catch (error) {
      undo();
      throw error;
    }
    return confirmations;
  }

  private async leave(host: PubsubHost, named: Topic[]): Promise<Confirmations> {
    const { session, subscriptions } = host;
    const topics =
      named.length > 0 ? named : [...(session.topics ?? [])].filter((topic) => isPattern(topic) === this.patterns);
    const pending: unknown[] = [];
    const confirmations = (topics.length > 0 ? topics : [undefined]).map((topic): Confirmations[0] => {
      if (topic !== undefined) pending.push(subscriptions.leave(host, topic));
      return [topic, session.topicCount];
    });
    await Promise.all(pending);
    return confirmations;
  }

  // Messages start to flow only here, so that none can overtake its confirmation.
  write(writer: Writer, result: unknown, call: Call): void {
    const host = call.host as PubsubHost;
    const { session, subscriptions } = host;
    for (const [topic, count] of result as Confirmations) {
      if (this.change === "join") subscriptions.confirm(host, topic as Topic);
      writer.header(session.protocol === 3 ? PUSH : ARRAY, 3);
      for (const part of [this.name, topic === undefined ? null : nameOf(topic), count])
        writeResp(writer, part, session.protocol);
    }
    subscriptions.release(host);
  }
}

class PublishRoute extends RouteInfo implements Route {
  /** For each connection, when all of its messages so far will have been sent or refused. */
  private readonly earlier: WeakMap<object, Promise<unknown>> = new WeakMap();

  constructor(needsLogin: boolean, concurrent: boolean) {
    // PUBLISH waits for the bus, which would split a synchronous transaction, and a message cannot be rolled back.
    const traits = { needsLogin, concurrent, afterCommit: true, takesCallSlot: false, keepsOrder: true };
    super(parseSyntax("publish channel message"), "Sends a message to a channel's subscribers.", traits);
  }

  execute(call: Call, request: Request): Promise<number> {
    const { messaging, app } = call.runtime;
    const channel = checkName(call, request, call.firstArgument, false);
    const message = request.copyOf(call.firstArgument + 1);
    const send = (): Promise<number> => messaging.publish(channel, message).catch(rethrowUnavailable);
    return app.authorizeChannel === undefined
      ? send()
      : this.sendInTurn(call, authorize(call, "publish", channel), send);
  }

  /** The hooks of multiplexed calls run side by side, and may answer in any order. The messages keep theirs. */
  private sendInTurn(call: Call, allowed: Promise<void>, send: () => Promise<number>): Promise<number> {
    const givenUp = new Promise((resolve) => call.signal.addEventListener("abort", resolve));
    const turn = Promise.allSettled([this.earlier.get(call.host), Promise.race([allowed, givenUp])]);
    const sent = turn.then(([, verdict]) => {
      if (verdict.status === "rejected") throw verdict.reason;
      return call.done ? 0 : send();
    });
    this.earlier.set(
      call.host,
      turn.then(() => {}),
    );
    return sent;
  }

  write(writer: Writer, count: unknown): void {
    writer.header(INTEGER, count as number);
  }
}

/** Publishes may overlap only where no hook can answer out of order, and no concurrent write can be overtaken. */
export function pubsubRoutes(needsLogin: boolean, concurrent: boolean): Route[] {
  const route = (syntax: string, summary: string, change: "join" | "leave", kind: "channels" | "patterns"): Route =>
    new SubscriptionRoute(syntax, summary, change, kind, needsLogin);
  return [
    route("subscribe channel [channel...]", "Listens to channels.", "join", "channels"),
    route("psubscribe pattern [pattern...]", "Listens to the channels that match patterns.", "join", "patterns"),
    route("unsubscribe [channel...]", "Stops listening to channels.", "leave", "channels"),
    route("punsubscribe [pattern...]", "Stops listening to patterns.", "leave", "patterns"),
    new PublishRoute(needsLogin, concurrent),
    new SurveyRoute(needsLogin),
  ];
}
