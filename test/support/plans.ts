// Makes a schema of any library from a plan, which is a schema as plain data.

import { toStandardJsonSchema } from "@valibot/to-json-schema";
import { type } from "arktype";
import { Schema as S } from "effect";
import { Schema as S3 } from "effect3";
import * as v from "valibot";
import { z } from "zod";
import { z as z3 } from "zod3";
import { z as z42 } from "zod42";
import { z as z44 } from "zod44";

let names = 0;
const isShort = (value) => String(typeof value === "object" ? Object.keys(value ?? {}) : value).length < 2;
const fieldsOf = (p, make) => Object.fromEntries(Object.entries(p.fields).map(([key, each]) => [key, make(each)]));
/** The steps whose settings the plan has. */
const steps = (...pairs) => pairs.filter(([setting]) => setting !== undefined).map(([setting, step]) => step(setting));
const stepOf = (p) => p.step || undefined;

function zodMakers(lib, make, whole) {
  const sized = (schema, { min, max }) => {
    const least = min === undefined ? schema : schema.min(min);
    return max === undefined ? least : least.max(max);
  };
  return {
    // zod before 4.5 throws for a least length above the greatest.
    string: (p) => sized(p.pattern ? lib.string().regex(p.pattern) : lib.string(), p.min > p.max ? { min: p.min } : p),
    number(p) {
      const number = p.isInteger ? lib.number().int() : lib.number();
      const stepped = p.step ? number.multipleOf(p.step) : number;
      return p.isOpen && p.min !== undefined ? sized(stepped.gt(p.min), { max: p.max }) : sized(stepped, p);
    },
    bigint: (p) => sized(lib.bigint(), { min: p.min && BigInt(p.min), max: p.max && BigInt(p.max) }),
    ...Object.fromEntries(["boolean", "date", "unknown"].map((kind) => [kind, () => lib[kind]()])),
    enum: (p) => lib.enum(p.values),
    literal: (p) => lib.literal(p.value),
    self: () => lib.array(lib.lazy(whole)),
    object: (p) => (lib[p.others] ?? lib.object)(fieldsOf(p, make)),
    array: (p) => sized(lib.array(make(p.inner)), p),
    tuple: (p) => lib.tuple(p.list.map(make)),
    union: (p) => lib.union(p.list.map(make)),
    optional: (p) => make(p.inner).optional(),
    nullable: (p) => make(p.inner).nullable(),
    record: (p) => lib.record(lib.string(), make(p.inner)),
    named: (p) => (lib === z3 ? make(p.inner) : make(p.inner).meta({ id: `Named${names++}` })),
    refined: (p) => make(p.inner).refine(isShort),
  };
}

function valibotMakers(make, whole) {
  const lengths = (p) => steps([p.min, v.minLength], [p.max, v.maxLength]);
  return {
    string: (p) => v.pipe(v.string(), ...lengths(p), ...steps([p.pattern, v.regex])),
    number: (p) =>
      v.pipe(
        v.number(),
        ...steps(
          [p.isInteger || undefined, () => v.integer()],
          [stepOf(p), v.multipleOf],
          [p.min, p.isOpen ? v.gtValue : v.minValue],
          [p.max, v.maxValue],
        ),
      ),
    bigint: (p) =>
      v.pipe(v.bigint(), ...steps([p.min, (n) => v.minValue(BigInt(n))], [p.max, (n) => v.maxValue(BigInt(n))])),
    boolean: () => v.boolean(),
    date: () => v.date(),
    unknown: () => v.unknown(),
    enum: (p) => v.picklist(p.values),
    literal: (p) => (p.value === null ? v.null() : v.literal(p.value)),
    self: () => v.array(v.lazy(whole)),
    object: (p) =>
      ({ object: v.object, strictObject: v.strictObject, looseObject: v.looseObject })[p.others](fieldsOf(p, make)),
    array: (p) => v.pipe(v.array(make(p.inner)), ...lengths(p)),
    tuple: (p) => (p.max ? v.tuple : v.strictTuple)(p.list.map(make)),
    union: (p) => v.union(p.list.map(make)),
    optional: (p) => v.optional(make(p.inner)),
    nullable: (p) => v.nullable(make(p.inner)),
    record: (p) => v.record(v.string(), make(p.inner)),
    named: (p) => v.pipe(make(p.inner), v.metadata({ id: `Named${names++}` })),
    refined: (p) => v.pipe(make(p.inner), v.check(isShort)),
  };
}

function arkMakers(make) {
  const limited = (first, ...pairs) =>
    pairs.reduce((each, [setting, method]) => (setting === undefined ? each : each[method](setting)), first);
  const sized = (first, p) => limited(first, [p.min, "atLeastLength"], [p.max, "atMostLength"]);
  const OTHERS = { object: "delete", strictObject: "reject", looseObject: "ignore" };
  return {
    string: (p) => limited(sized(type.string, p), [p.pattern, "matching"]),
    number: (p) =>
      limited(
        p.isInteger ? type("number.integer") : type.number,
        [stepOf(p), "divisibleBy"],
        [p.min, p.isOpen ? "moreThan" : "atLeast"],
        [p.max, "atMost"],
      ),
    bigint: () => type.bigint,
    boolean: () => type.boolean,
    date: () => type.Date,
    unknown: () => type.unknown,
    enum: (p) => type.enumerated(...p.values),
    literal: (p) => type.unit(p.value),
    self: () => type("never[]"),
    object: (p) =>
      type({
        "+": OTHERS[p.others],
        ...Object.fromEntries(
          Object.entries(p.fields).map(([key, each]) =>
            each.kind === "optional" ? [`${key}?`, make(each.inner)] : [key, make(each)],
          ),
        ),
      }),
    array: (p) => sized(make(p.inner).array(), p),
    tuple: (p) => type(p.list.map(make)),
    union: (p) => type.or(...p.list.map(make)),
    optional: (p) => make(p.inner).or("undefined"),
    nullable: (p) => make(p.inner).or("null"),
    record: (p) => type({ "[string]": make(p.inner) }),
    named: (p) => make(p.inner),
    refined: (p) => make(p.inner).narrow(isShort),
  };
}

function effectMakers(make, whole) {
  const checked = (schema, checks) => (checks.length === 0 ? schema : schema.check(...checks));
  const lengths = (p) => steps([p.min, S.isMinLength], [p.max, S.isMaxLength]);
  return {
    string: (p) => checked(S.String, [...lengths(p), ...steps([p.pattern, S.isPattern])]),
    number: (p) =>
      checked(
        p.isInteger ? S.Int : p.isOpen ? S.Finite : S.Number,
        steps(
          [stepOf(p), S.isMultipleOf],
          [p.min, p.isOpen ? S.isGreaterThan : S.isGreaterThanOrEqualTo],
          [p.max, S.isLessThanOrEqualTo],
        ),
      ),
    bigint: (p) => checked(S.BigInt, steps([p.min, (n) => S.isGreaterThanBigInt(BigInt(n))])),
    boolean: () => S.Boolean,
    date: () => S.Date,
    unknown: () => S.Unknown,
    enum: (p) => S.Literals(p.values),
    literal: (p) => (p.value === null ? S.Null : S.Literal(p.value)),
    self: () => S.Array(S.suspend(whole)),
    object: (p) =>
      S.Struct(fieldsOf(p, (each) => (each.kind === "optional" ? S.optional(make(each.inner)) : make(each)))),
    array: (p) => checked(S.Array(make(p.inner)), lengths(p)),
    tuple: (p) => S.Tuple(p.list.map(make)),
    union: (p) => S.Union(p.list.map(make)),
    optional: (p) => S.UndefinedOr(make(p.inner)),
    nullable: (p) => S.NullOr(make(p.inner)),
    record: (p) => S.Record(S.String, make(p.inner)),
    named: (p) => make(p.inner).annotate({ identifier: `Named${names++}` }),
    refined: (p) => make(p.inner).check(S.makeFilter(isShort)),
  };
}

const zodLike = (lib) => ({ makers: (...given) => zodMakers(lib, ...given) });

export const LIBRARIES = {
  zod: zodLike(z),
  "zod 4.4": zodLike(z44),
  "zod 4.2": zodLike(z42),
  valibot: { makers: valibotMakers, finish: toStandardJsonSchema },
  ArkType: { makers: arkMakers },
  Effect: { makers: effectMakers, finish: (schema) => S.toStandardJSONSchemaV1(S.toStandardSchemaV1(schema)) },
  "zod 3": { ...zodLike(z3), isDescribed: false },
  "bare valibot": { makers: valibotMakers, isDescribed: false },
  "Effect 3": {
    makers: () => ({ object: () => S3.Struct({ value: S3.Unknown }) }),
    finish: S3.standardSchemaV1,
    isDescribed: false,
  },
};

/**
 * The plan stands in a field, since a whole argument that is undefined travels as null.
 * It gives undefined for a plan that ArkType refuses to build, such as one that no value can pass.
 */
export function schemaOf(library, plan) {
  const { makers, finish = (schema) => schema } = LIBRARIES[library];
  let own = null;
  const make = (p) => table[p.kind](p);
  const table = makers(make, () => (own ??= make(plan)));
  try {
    return finish(make({ kind: "object", fields: { value: plan }, others: "object" }));
  } catch (error) {
    if (error.name !== "ParseError") throw error;
  }
}
