// Turns a request's parts into a handler's arguments: decode them all, then validate them all.

import { generate } from "../../protocol/bytes/generate.js";
import { readUtf8 } from "../../protocol/bytes/utf8.js";
import { type ErrorReply, errorReply, LimitError, MsgpackError, type ValidationIssue } from "../../protocol/errors.js";
import { isThenable } from "../../protocol/maybe-async.js";
import { Decoder } from "../../protocol/msgpack/decode.js";
import type { Request } from "../../protocol/resp/request.js";
import { INVALID } from "../../schemas/libraries/adapter.js";
import { kindOf, pathOf, type Verdict } from "../../schemas/standard.js";
import { CostlyValidation } from "../../schemas/validator.js";
import { BYTES_PER_VALUE } from "../runtime/memory.js";
import type { Settings } from "../settings/settings.js";
import type { JsonMode, Word } from "./json-arguments.js";
import type { Parameter } from "./parameter.js";

export type Args = Record<string, unknown>;

/** What reading needs to know of a call. */
export interface ArgumentSource {
  /** The part of the request at which the arguments start. */
  readonly firstArgument: number;
  readonly json: JsonMode;
  /** Whether an error is to list every wrong field, and not only the first. */
  readonly listsIssues: boolean;
  /** How many decoded values there is memory for. */
  readonly valueBudget: number;
  /** Set by reading: how many values were decoded, with bytes, exts and Maps counted twice, since they take more memory. */
  valueCount: number;
}

const decoder = new Decoder();

const MOST_ISSUES = 100;

function rethrowAsReply(error: unknown): never {
  if (!(error instanceof CostlyValidation)) throw error;
  throw errorReply.tooLarge(
    "the memory that validating the request could take",
    `${error.allowedBytes} bytes`,
    "--max-memory",
  );
}

function verdictOn(value: unknown, parameter: Parameter, source: ArgumentSource): Verdict | Promise<Verdict> {
  const { convert, validator, words } = parameter;
  try {
    if (source.json && value !== undefined) return words.validate(value as Word);
    return validator.validate(convert === undefined ? value : convert(value), source.valueCount);
  } catch (error) {
    rethrowAsReply(error);
  }
}

export class ArgumentReader {
  /** How many arguments a call must have, and may have. */
  readonly least: number;
  readonly most: number;
  /** How many parameters come before the rest parameter. */
  private readonly fixed: number;
  private readonly name: (values: unknown[]) => Args;

  constructor(
    readonly parameters: readonly Parameter[],
    private readonly settings: Settings,
  ) {
    const fixed = parameters.filter((parameter) => !parameter.rest);
    this.fixed = fixed.length;
    this.least = fixed.findLastIndex((parameter) => !parameter.omittable) + 1;
    this.most = fixed.length < parameters.length ? 2 ** 30 : fixed.length;
    // A literal for each command: setting properties by name in a loop that all commands share is much slower.
    const fields = parameters.map(
      ({ name, rest }, i) => `${JSON.stringify(name)}: ${rest ? `v.slice(${i})` : `v[${i}]`}`,
    );
    this.name =
      generate(`(v) => ({ ${fields.join(", ")} })`) ??
      ((v) => Object.fromEntries(parameters.map(({ name, rest }, i) => [name, rest ? v.slice(i) : v[i]])));
  }

  /** Reads the parts from `source.firstArgument` up to `end`. Throws an `ErrorReply`. The request is not used after this returns. */
  read(source: ArgumentSource, request: Request, end: number = request.count): Args | Promise<Args> {
    const { firstArgument, json } = source;
    const { maxDepth, maxValues } = this.settings;
    const given = end - firstArgument;
    const values = new Array<unknown>(Math.max(given, this.fixed));
    const budget = Math.min(source.valueBudget, maxValues);
    decoder.budget = budget;
    decoder.heavy = 0;
    decoder.slack = source.valueBudget - budget;
    let i = 0;
    try {
      for (; i < given; i++) {
        const parameter = this.parameterAt(i);
        const part = firstArgument + i;
        const start = request.start(part);
        const stop = request.end(part);
        if (json) values[i] = parameter.words.read(request, part, json, maxDepth, decoder);
        else if (start === stop) values[i] = request.owned?.get(part)?.value ?? parameter.leftOut;
        else values[i] = decoder.read(request.bytes, start, stop, maxDepth, parameter.read);
      }
    } catch (error) {
      throw this.unreadable(error, i, source, request, budget);
    }
    source.valueCount = budget - decoder.budget + decoder.heavy;
    return this.validate(source, values, 0);
  }

  private parameterAt(i: number): Parameter {
    return this.parameters[Math.min(i, this.fixed)];
  }

  private pathTo(i: number): (string | number)[] {
    const { name, rest } = this.parameterAt(i);
    return rest ? [name, i - this.fixed] : [name];
  }

  private validate(
    source: ArgumentSource,
    values: unknown[],
    from: number,
    found?: ValidationIssue[],
  ): Args | Promise<Args> {
    for (let i = from; i < values.length; i++) {
      const parameter = this.parameterAt(i);
      const output = source.json || parameter.shortcut === undefined ? INVALID : parameter.shortcut(values[i]);
      if (output !== INVALID) {
        values[i] = output;
        continue;
      }
      const verdict = verdictOn(values[i], parameter, source);
      if (isThenable(verdict) || (verdict as Verdict).issues !== undefined)
        return this.resumeAfterVerdict(source, values, i, verdict, found);
      values[i] = (verdict as { value: unknown }).value;
    }
    return this.name(values);
  }

  /** Deals with a verdict that is bad or not yet known, and goes on with the next argument. `found` has the earlier arguments' issues. */
  private resumeAfterVerdict(
    source: ArgumentSource,
    values: unknown[],
    i: number,
    verdict: Verdict | Promise<Verdict>,
    found: ValidationIssue[] | undefined,
  ): Args | Promise<Args> {
    if (isThenable(verdict))
      return Promise.resolve(verdict).then(
        (known) => this.resumeAfterVerdict(source, values, i, known as Verdict, found),
        rethrowAsReply,
      );
    const known = verdict as Verdict;
    if (known.issues === undefined) {
      values[i] = known.value;
      return this.validate(source, values, i + 1, found);
    }
    const sent = source.json ? (values[i] as Word | undefined)?.value : values[i];
    const { omittable, rest } = this.parameterAt(i);
    if (sent === null && omittable && !rest) {
      // Python has no undefined, so its callers pass None for an argument that they leave out.
      // Conversion has seen to that already, unless the schema cannot be looked into.
      values[i] = undefined;
      return this.validate(source, values, i, found);
    }
    const own = known.issues.length > 0 ? known.issues : [{ message: "Invalid value" }];
    const issues = found ?? [];
    const most = source.listsIssues ? MOST_ISSUES : 1;
    for (const issue of own.slice(0, most - issues.length))
      issues.push({ path: [...this.pathTo(i), ...pathOf(issue)], message: String(issue.message) });
    const goOn = (): Args | Promise<Args> => (issues.length < most ? this.validate(source, values, i + 1, issues) : {});
    if (found !== undefined) return goOn();
    // The first wrong argument is the answer, even if validating a later one throws.
    const refuse = (): never => {
      throw errorReply.invalidValue(issues[0].path, issues[0].message, kindOf(own[0]), issues);
    };
    try {
      const later = goOn();
      if (later instanceof Promise) return later.then(refuse, refuse);
    } catch {
      // It is refused below.
    }
    return refuse();
  }

  private unreadable(error: unknown, i: number, source: ArgumentSource, request: Request, budget: number): ErrorReply {
    const { maxDepth, maxValues, maxMemory } = this.settings;
    if (error instanceof LimitError) {
      if (error.limit === "depth") return errorReply.tooLarge("an argument's depth", String(maxDepth), "--max-depth");
      const needed = budget - decoder.budget;
      if (needed > maxValues) {
        return errorReply.tooLarge("the number of values in the request", String(maxValues), "--max-values");
      }
      return (needed + decoder.heavy) * BYTES_PER_VALUE > maxMemory
        ? errorReply.tooLarge("the request's size in memory", `${maxMemory} bytes`, "--max-memory")
        : errorReply.noMemory;
    }
    if (!(error instanceof MsgpackError)) throw error;
    if (source.json) return errorReply.invalidValue(this.pathTo(i), error.message, "invalid_text");
    const start = request.start(source.firstArgument + i);
    const text = readUtf8(request.bytes, start, Math.min(request.end(source.firstArgument + i), start + 256));
    const hint =
      text && !/\p{Cc}/u.test(text.replace(/\s/g, ""))
        ? "; to type arguments as text, put JSON before the command"
        : "";
    return errorReply.invalidMsgpack(this.pathTo(i), error.message + hint);
  }
}
