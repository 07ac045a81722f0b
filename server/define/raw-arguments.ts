import { readUtf8 } from "../../protocol/bytes/utf8.js";
import { LimitError, RpcError } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { RespInput } from "../../protocol/resp/value.js";
import { Collected } from "../../protocol/resp/write.js";

/** What the arguments need to know of their call. */
interface RawCall {
  readonly firstArgument: number;
  readonly host: { readonly session: { readonly protocol: 2 | 3 } };
  readonly runtime: { readonly settings: { readonly maxReply: number } };
}

/** What `collect` throws. If the handler lets it pass, the caller gets REPLY_TOO_LARGE. */
export class ReplyOverflow extends LimitError {
  constructor(readonly most: number) {
    super("bytes", `the reply is past the limit of ${most} bytes (--max-reply)`);
  }
}

const syntaxError = (): RpcError => new RpcError("ERR", "syntax error");
const notAnInteger = (): RpcError => new RpcError("ERR", "value is not an integer or out of range");

/** A raw command's arguments, read from left to right. Each reader takes one, and fails in Redis's words. */
export class RawArguments {
  readonly #request: Request;
  readonly #call: RawCall;
  #next: number;

  /** @internal */
  constructor(request: Request, call: RawCall) {
    this.#request = request;
    this.#call = call;
    this.#next = call.firstArgument;
  }

  /** The command's name as it was sent. */
  get name(): string {
    return this.#request.text(this.#call.firstArgument - 1);
  }

  /** The version of RESP that the caller speaks, for a reply whose shape depends on it. */
  get protocol(): 2 | 3 {
    return this.#call.host.session.protocol;
  }

  /** How many arguments have not been read. */
  get remaining(): number {
    return this.#request.count - this.#next;
  }

  /** The next argument as it was sent. It may be kept. */
  bytes(): Buffer {
    if (this.remaining === 0) throw syntaxError();
    const part = this.#next++;
    return this.#request.bytes.subarray(this.#request.start(part), this.#request.end(part));
  }

  /** All that have not been read. */
  rest(): Buffer[] {
    const rest: Buffer[] = [];
    while (this.remaining > 0) rest.push(this.bytes());
    return rest;
  }

  /** The next argument as UTF-8. */
  text(): string {
    const bytes = this.bytes();
    const text = readUtf8(bytes, 0, bytes.length);
    if (text === undefined) throw new RpcError("ERR", "value is not valid UTF-8");
    return text;
  }

  /** The next argument as a signed 64-bit integer. */
  bigint(): bigint {
    const text = this.bytes().toString("latin1", 0, 32);
    if (!/^(0|-?[1-9]\d{0,18})$/.test(text) || BigInt.asIntN(64, BigInt(text)) !== BigInt(text)) throw notAnInteger();
    return BigInt(text);
  }

  /** The next argument as an integer that a number holds exactly. */
  integer(): number {
    const value = Number(this.bigint());
    if (!Number.isSafeInteger(value)) throw notAnInteger();
    return value;
  }

  /** The next argument as a decimal number, or `inf`. */
  float(): number {
    const text = this.bytes().toString("latin1", 0, 6000);
    if (text.length < 6000 && /^[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?)$/i.test(text))
      return Number(text.replace(/inf.*/i, "Infinity"));
    throw new RpcError("ERR", "value is not a valid float");
  }

  /** Takes the next argument if it is one of `words`, in any letter case, and says which. Otherwise it takes nothing. */
  option<const Word extends string>(...words: Word[]): Word | undefined {
    if (this.remaining === 0 || this.#request.length(this.#next) > 256) return undefined;
    const given = this.#request.text(this.#next).toUpperCase();
    const word = words.find((each) => each.toUpperCase() === given);
    if (word !== undefined) this.#next++;
    return word;
  }

  /** Fails if any argument has not been read. */
  end(): void {
    if (this.remaining > 0) throw syntaxError();
  }

  /**
   * Encodes items as they come, for a result that may be large, and throws a `LimitError` once they pass --max-reply.
   * A map's items are keys and values by turns, and a bulk string's items are its pieces. Return what it gives, alone or inside another result.
   */
  collect(items: Iterable<RespInput>, as: "array" | "set" | "map" | "bulk" = "array"): RespInput {
    const { maxReply } = this.#call.runtime.settings;
    try {
      return new Collected(items, as, this.protocol, maxReply) as unknown as RespInput;
    } catch (error) {
      throw error instanceof LimitError && error.limit === "bytes" ? new ReplyOverflow(maxReply) : error;
    }
  }
}
