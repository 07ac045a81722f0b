// Writes one command's arguments and reads its results. A command that is called often gets the fast lane, in the shapes seen.
// The fast lane gives the same bytes and values as the general codec. It takes half the time, which is a quarter of a whole call of 50 rows.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import { callError } from "../../protocol/error-line.js";
import { messageOf } from "../../protocol/errors.js";
import { decodeRange, type ReadValue, readAny } from "../../protocol/msgpack/decode.js";
import { MAX_DEPTH, type WriteValue, writeAny } from "../../protocol/msgpack/encode.js";
import type { Shape } from "../../protocol/msgpack/shape.js";
import { readerFor } from "../../protocol/msgpack/shape-decode.js";
import { writerFor } from "../../protocol/msgpack/shape-encode.js";
import { shapeOfValues } from "../../protocol/msgpack/shape-learn.js";
import { wireName } from "../../protocol/resp/request.js";
import type { RespValue } from "../../protocol/resp/value.js";

// These limits admit any reply of the default size. They bound what a broken server can make this process allocate.
const LIMITS = { maxDepth: MAX_DEPTH, maxValues: 2 ** 24 };

/** A shape is first taken after this many values. It is taken again each time the count has grown by `GROWTH`. */
const FIRST_LOOK = 32;
const GROWTH = 16;
/** How many values in a row a shape is taken from. */
const SAMPLES = 8;
/** Further arguments are the values of a rest parameter, and are written the general way. */
const MOST_ARGUMENTS = 8;

/** Code for the values in one place, made anew now and then if their shape has changed. */
class Learner<Code> {
  private seen = 0;
  private nextLook = FIRST_LOOK;
  /** They are held weakly, since the next call may never come. */
  private samples: WeakRef<object>[] = [];
  private shape: string | undefined = undefined;

  constructor(
    public code: Code,
    private readonly codeFor: (shape: Shape) => Code,
  ) {}

  see(value: object): void {
    if (++this.seen <= this.nextLook - SAMPLES || this.samples.push(new WeakRef(value)) < SAMPLES) return;
    const samples = this.samples.map((sample) => sample.deref());
    this.samples = [];
    this.nextLook *= GROWTH;
    try {
      const shape = shapeOfValues(samples);
      if (JSON.stringify(shape) !== this.shape) this.code = this.codeFor(shape);
      this.shape = JSON.stringify(shape);
    } catch {
      // A getter in an earlier call's value has thrown, which is no fault of this call.
    }
  }
}

/** What a contract says of a command. Nothing has to be learnt of such a command. */
export interface KnownCommand {
  /** For each parameter. */
  writers: WriteValue[];
  read: ReadValue;
  /** Gives a result the types that the wire lacks, and may validate it. */
  finish: ((value: unknown) => unknown) | undefined;
}

export class CommandCodec {
  known: KnownCommand | undefined = undefined;
  private readonly results: Learner<ReadValue> = new Learner(readAny, readerFor);
  private readonly args: Learner<WriteValue>[] = [];

  /** The command's name in capitals, which is the only way that Tino knows it; and that name's bytes. */
  readonly wireName: string;
  readonly sentName: Buffer;

  constructor(readonly command: string) {
    this.wireName = wireName(command);
    this.sentName = Buffer.from(this.wireName);
  }

  writerOf(index: number, value: unknown): WriteValue {
    if (this.known !== undefined) return this.known.writers[index] ?? writeAny;
    if (typeof value !== "object" || value === null || index >= MOST_ARGUMENTS) return writeAny;
    this.args[index] ??= new Learner(writeAny, writerFor);
    this.args[index].see(value);
    return this.args[index].code;
  }

  /** Reads a result, or an item of a stream. It gives a promise only where a contract's schema validates asynchronously. */
  read(reply: RespValue): unknown {
    if (reply.type !== "bulk") this.refuse(new Error(`it is of type ${reply.type}, not a bulk string`));
    return this.readBytes(asBuffer(reply.value), 0, reply.value.length);
  }

  readBytes(bytes: Buffer, start: number, end: number): unknown {
    const { known } = this;
    let value: unknown;
    try {
      value = decodeRange(bytes, start, end, LIMITS, known?.read ?? this.results.code);
      if (known?.finish !== undefined) value = known.finish(value);
    } catch (cause) {
      this.refuse(cause);
    }
    if (known !== undefined) return value instanceof Promise ? value.catch((cause) => this.refuse(cause)) : value;
    if (typeof value === "object" && value !== null) this.results.see(value);
    return value;
  }

  private refuse(cause: unknown): never {
    const message = `the reply cannot be read (${messageOf(cause)}); the call may have run`;
    throw callError(this.command, "BAD_REPLY", message, { cause });
  }
}

/** An untyped client may be given any number of names. */
const MOST_CODECS = 10_000;
const codecs: WeakMap<object, Map<string, CommandCodec>> = new WeakMap();

/** A client's views and pinned clients share its options, and so share a command's codec and what it has learnt. */
export function codecOf({ options }: { options: object }, command: string): CommandCodec {
  const known = codecs.get(options) ?? new Map<string, CommandCodec>();
  const codec = known.get(command) ?? new CommandCodec(command);
  if (known.size < MOST_CODECS) codecs.set(options, known.set(command, codec));
  return codec;
}
