// The queue's commands.

import { OK, type RawArguments, type RawCommand, type RespInput, RpcError, rawCommand } from "respack";
import { flatMap, map } from "../storage/sequences.js";
import { inSlices, type Storage } from "../storage/storage.js";
import { type Consumer, Mailbox, quoted, STATUSES, type Status } from "./mailbox.js";
import type { Times } from "./timers.js";
import { checkTopic, matches, parseFilters } from "./topics.js";

interface Needs {
  resources: { storage: Storage; times: Times };
}

type Work<Subject> = (args: RawArguments, subject: Subject) => RespInput;

const reading = (syntax: string, work: Work<Storage>): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .run((args, { resources: { storage } }) => storage.read(() => work(args, storage)));

const writing = (syntax: string, work: Work<Needs["resources"]>): RawCommand<Needs> =>
  rawCommand<Needs>()
    .args(syntax)
    .concurrent()
    .run((args, { resources }) => resources.storage.write(() => work(args, resources)));

function fail(message: string): never {
  throw new RpcError("ERR", message);
}

/** Text that a message will carry. Its JSON must fit in a reply, or the message could never be pulled. */
function carried(args: RawArguments, what: string, most: number): string {
  const text = args.text();
  const fits = text.length * 6 < most || Buffer.byteLength(JSON.stringify(text)) <= most;
  return fits ? text : fail(`the ${what} takes more than ${most} bytes as JSON`);
}

const payloadOf = (args: RawArguments): Buffer => Buffer.from(carried(args, "payload", 15 << 20));

const mailboxAt = (storage: Storage, id: string): Mailbox =>
  Mailbox.find(storage, id) ?? fail(`no such consumer ${quoted(id)}`);
const mailboxOf = (args: RawArguments, storage: Storage): Mailbox => mailboxAt(storage, args.text());

/** A command whose first argument is a consumer's id. */
const looking = (syntax: string, work: Work<Mailbox>): RawCommand<Needs> =>
  reading(`id ${syntax}`, (args, storage) => work(args, mailboxOf(args, storage)));

const changing = (
  syntax: string,
  work: (args: RawArguments, mailbox: Mailbox) => RespInput | undefined,
): RawCommand<Needs> =>
  writing(`id ${syntax}`, (args, { storage }) => {
    const mailbox = mailboxOf(args, storage);
    const result = work(args, mailbox);
    mailbox.save();
    return result ?? OK;
  });

const statusOf = (args: RawArguments): Status =>
  args.option(...STATUSES) ?? fail(`no such status ${quoted(args.text())}: there are ${STATUSES.join(", ")}`);

const flushing = (status: "completed" | "failed"): RawCommand<Needs> =>
  changing("", (_, mailbox) => {
    mailbox.flush(status);
  });

function concurrencyOf(args: RawArguments): number {
  const concurrency = args.integer();
  return concurrency < 0 ? fail("the concurrency must be 0, for unlimited, or more") : concurrency;
}

// It may take many transactions, so it has no deadline, and the connection's later commands wait for it.
const retryall = rawCommand<Needs>()
  .args("id")
  .timeout(0)
  .run((args, { resources: { storage }, signal }) => {
    const id = args.text();
    let first: Consumer | undefined;
    let upTo: number | undefined;
    const slice = (): boolean => {
      const mailbox = mailboxAt(storage, id);
      first ??= mailbox.consumer;
      // The consumer may have been destroyed, and another made under its id.
      if (mailbox.consumer.number !== first.number) return false;
      upTo = mailbox.retrySome(upTo ?? first.back);
      mailbox.save();
      return upTo !== undefined;
    };
    return inSlices(storage, slice, signal)?.then(() => OK) ?? OK;
  });

function* jsonOf(mailbox: Mailbox, status: Status): Generator<string> {
  let count = 0;
  yield "[";
  for (const message of mailbox.messages(status))
    yield (count++ > 0 ? "," : "") + JSON.stringify(mailbox.show(message));
  yield "]";
}

const consumer = {
  create: writing("id topics concurrency", (args, { storage }) => {
    const [id, topics, concurrency] = [args.text(), parseFilters(args.text()), concurrencyOf(args)];
    const mailbox = Mailbox.find(storage, id) ?? Mailbox.create(storage, id);
    Object.assign(mailbox.consumer, { topics, concurrency });
    mailbox.save();
    return OK;
  }),
  destroy: writing("id", (args, { storage }) => {
    mailboxOf(args, storage).destroy();
    return OK;
  }),
  list: reading("", (_, storage) => Mailbox.all(storage).map((mailbox) => mailbox.consumer.id)),
  exists: reading("id", (args, storage) => String(Mailbox.find(storage, args.text()) !== undefined)),
  info: looking("", (_, { consumer: { id, topics, concurrency, counts, createdAt, lastPullAt } }) =>
    JSON.stringify({
      id,
      topics,
      concurrency,
      counts,
      createdAt: new Date(createdAt),
      lastPullAt: lastPullAt && new Date(lastPullAt),
    }),
  ),
  concurrencyok: looking("", (_, mailbox) => String(mailbox.hasRoom)),
  concurrency: {
    set: changing("concurrency", (args, mailbox) => {
      mailbox.consumer.concurrency = concurrencyOf(args);
    }),
  },
  topics: {
    get: looking("", (_, mailbox) => mailbox.consumer.topics),
    set: changing("topics", (args, mailbox) => {
      mailbox.consumer.topics = parseFilters(args.text());
    }),
  },
  flush: { fail: flushing("failed"), complete: flushing("completed") },
};

const msg = {
  push: {
    consumer: changing("payload", (args, mailbox) => mailbox.add(Buffer.of(), payloadOf(args))),
    topic: writing("topic payload", (args, { storage }) => {
      const [topic, payload] = [checkTopic(args.text()), payloadOf(args)];
      const mailboxes = Mailbox.all(storage).filter((mailbox) =>
        mailbox.consumer.topics.some((filter) => matches(filter, topic)),
      );
      for (const mailbox of mailboxes) {
        mailbox.add(Buffer.from(topic), payload);
        mailbox.save();
      }
      return mailboxes.length;
    }),
  },
  pull: writing("id", (args, { storage, times }) => {
    const mailbox = mailboxOf(args, storage);
    const message = mailbox.hasRoom ? mailbox.pull() : undefined;
    // A consumer that polls an empty queue should not cost a sync each time.
    if (
      message === undefined &&
      Date.now() - (mailbox.consumer.lastPullAt ?? 0) < Math.min(1000, times.idle / 10 || 1000)
    )
      return null;
    mailbox.consumer.lastPullAt = Date.now();
    mailbox.save();
    // As bytes, the replies of a deep pipeline wait outside the heap.
    return message === undefined ? null : Buffer.from(JSON.stringify(mailbox.show(message)));
  }),
  complete: changing("key", (args, mailbox) => {
    mailbox.move({ ...mailbox.message(args.text(), "active", "delayed"), error: undefined }, "completed");
  }),
  fail: changing("key error", (args, mailbox) => {
    mailbox.move(
      { ...mailbox.message(args.text(), "active", "delayed"), error: carried(args, "error", 64 << 10) },
      "failed",
    );
  }),
  retry: changing("key", (args, mailbox) => {
    mailbox.move(mailbox.message(args.text(), "failed"), "pending");
  }),
  retryall,
  del: changing("status key", (args, mailbox) => {
    const status = statusOf(args);
    mailbox.delete(mailbox.message(args.text(), status));
  }),
  counts: looking("", (_, mailbox) => STATUSES.map((status) => `${status}:${mailbox.consumer.counts[status]}`)),
  keys: looking("", (args, mailbox) =>
    args.collect(flatMap(STATUSES, (status) => map(mailbox.keys(status), (key) => `${status}:${key}`))),
  ),
  list: { json: looking("status", (args, mailbox) => args.collect(jsonOf(mailbox, statusOf(args)), "bulk")) },
};

export const commands = { consumer, msg };
