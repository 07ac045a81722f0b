// Arguments in JSON. Text that a person types is ambiguous, so the schema is asked which reading it accepts.

import { readUtf8 } from "../../protocol/bytes/utf8.js";
import { MsgpackError } from "../../protocol/errors.js";
import { type JsonAllowance, parseJson } from "../../protocol/json.js";
import { andThen } from "../../protocol/maybe-async.js";
import type { Request } from "../../protocol/resp/request.js";
import { type Convert, converterOf } from "../../schemas/conversion/converter.js";
import { needsGuessing, validateGuessing } from "../../schemas/conversion/guessing.js";
import { choicesOf, mayBe } from "../../schemas/outline.js";
import type { Validate, Verdict } from "../../schemas/standard.js";
import type { Validator } from "../../schemas/validator.js";

/** Whether a call is in JSON. Unless it is strict, a word may also stand for itself. */
export type JsonMode = boolean | "strict";

export interface Word {
  /** Undefined if it must be read as JSON. */
  text: string | undefined;
  /** The text as JSON, or else the text itself. */
  value: unknown;
  /** Why the text is not JSON, if it starts like a JSON object, array or string. */
  syntaxFault?: string;
}

const BOM = "\ufeff";

/** Reads and validates the JSON arguments of one parameter. */
export class WordValidator {
  private readonly convert: Convert | undefined;
  private readonly validateValue: Validate;
  private readonly emptyIsLeftOut: boolean;

  constructor(
    private readonly validator: Validator,
    omittable: boolean,
    /** Whether the parameter takes only strings, so that `123` is a string. */
    private readonly takesText: boolean,
  ) {
    const { outline } = validator;
    const validate: Validate = (value) => validator.validate(value);
    const namesEmpty = choicesOf(outline).some((choice) => choice.kind === "literal" && choice.values.includes(""));
    this.convert = converterOf(outline, "json");
    this.validateValue = needsGuessing(outline) ? (value) => validateGuessing(value, validate) : validate;
    this.emptyIsLeftOut = omittable && !takesText && !namesEmpty && !mayBe(outline, "string", "bytes", "any", "opaque");
  }

  /** Gives undefined for an argument that is left out. Throws a `MsgpackError` or a `LimitError`. */
  read(request: Request, part: number, json: JsonMode, maxDepth: number, allowance: JsonAllowance): Word | undefined {
    const text = readUtf8(request.bytes, request.start(part), request.end(part));
    const strict = json === "strict";
    if (text === undefined) throw new MsgpackError("the text is not valid UTF-8");
    if (text === "" && (strict || this.emptyIsLeftOut)) return undefined;
    if (!strict && this.takesText && !/^\s*("|null\s*$)/.test(text)) return { text, value: text };
    try {
      // A file that was saved on Windows may start with a byte order mark.
      return {
        text: strict ? undefined : text,
        value: parseJson(text.startsWith(BOM) ? text.slice(1) : text, maxDepth, allowance),
      };
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
      const fault = `the text is not JSON (${error.message})`;
      if (strict) throw new MsgpackError(fault);
      return { text, value: text, syntaxFault: /^\s*["[{]/.test(text) ? fault : undefined };
    }
  }

  /** Validates the word as JSON, then as a bare string. If neither passes, the verdict is that on the first reading. */
  validate({ text, value, syntaxFault }: Word): Verdict | Promise<Verdict> {
    return andThen(this.validateValue(this.converted(value)), (verdict) => {
      if (verdict.issues === undefined || text === undefined) return verdict;
      if (syntaxFault !== undefined && !this.takesText)
        return { issues: [{ message: syntaxFault, code: "invalid_text" }] };
      if (typeof value === "string") return verdict;
      return andThen(this.validator.validate(value === null ? undefined : this.converted(text)), (other) => {
        if (other.issues === undefined) return other;
        return value === null
          ? andThen(this.validator.validate(text), (last) => (last.issues ? verdict : last))
          : verdict;
      });
    });
  }

  private converted(value: unknown): unknown {
    return this.convert === undefined ? value : this.convert(value);
  }
}
