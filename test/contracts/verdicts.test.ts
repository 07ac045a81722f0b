// Whenever the diff calls a change safe, real values must agree. zod is the judge of those.

import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { command } from "respack";
import { z } from "zod";
import { diff } from "#dist/cli/contract/diff";
import { contractFor } from "../support/contracts.js";
import { share } from "../support/effort.js";
import { allRuns } from "../support/properties.js";

// A plan is a schema as plain data, so that it can be changed a little. Its numbers are few, so that bounds often meet.
const bound = fc.option(fc.integer({ min: 0, max: 4 }), { nil: undefined, freq: 2 });
const word = fc.constantFrom("a", "b", "ab", "");
const KEYS = ["x", "y", "kind"];
const { plan } = fc.letrec((tie) => {
  const of = (kind, fields = {}) => fc.record({ kind: fc.constant(kind), ...fields });
  const inner = tie("plan");
  return {
    plan: fc.oneof(
      { maxDepth: 3, depthSize: "medium" },
      fc.oneof(
        of("string", { min: bound, max: bound, pattern: fc.constantFrom(undefined, undefined, "^a", "b$") }),
        of("number", { min: bound, max: bound, isInteger: fc.boolean(), isOpen: fc.boolean(), step: bound }),
        of("enum", { values: fc.uniqueArray(word, { minLength: 1 }) }),
        of("literal", { value: fc.constantFrom(1, 2.5, "a", true, null) }),
        ...["boolean", "date", "unknown", "self"].map((kind) => of(kind)),
      ),
      of("object", {
        fields: fc.dictionary(fc.constantFrom(...KEYS), inner, { noNullPrototype: true }),
        others: fc.constantFrom("object", "object", "strictObject", "looseObject"),
      }),
      of("array", { inner, min: bound, max: bound }),
      of("tuple", { list: fc.array(inner, { minLength: 1, maxLength: 2 }) }),
      of("union", { list: fc.array(inner, { minLength: 2, maxLength: 3 }) }),
      ...["optional", "nullable", "record", "named"].map((kind) => of(kind, { inner })),
    ),
  };
});

/** In a list, undefined travels as null. So a schema that judges what has travelled takes both or neither. */
const asTravelled = (item) =>
  z.union([item, z.preprocess((value) => (value === null ? undefined : (value ?? null)), item)]);

let names = 0;
function schemaOf(root, asItem = (item) => item) {
  const sized = (schema, { min, max }) => {
    const least = min === undefined ? schema : schema.min(min);
    return max === undefined ? least : least.max(max);
  };
  const makers = {
    string: (p) => sized(p.pattern ? z.string().regex(new RegExp(p.pattern)) : z.string(), p),
    number(p) {
      const number = p.isInteger ? z.int() : z.number();
      const stepped = p.step ? number.multipleOf(p.step) : number;
      return p.isOpen && p.min !== undefined ? sized(stepped.gt(p.min), { max: p.max }) : sized(stepped, p);
    },
    enum: (p) => z.enum(p.values),
    literal: (p) => z.literal(p.value),
    self: () => z.array(asItem(z.lazy(() => whole))),
    object: (p) => z[p.others](Object.fromEntries(Object.entries(p.fields).map(([key, each]) => [key, make(each)]))),
    array: (p) => sized(z.array(asItem(make(p.inner))), p),
    tuple: (p) => z.tuple(p.list.map((each) => asItem(make(each)))),
    union: (p) => z.union(p.list.map(make)),
    optional: (p) => make(p.inner).optional(),
    nullable: (p) => make(p.inner).nullable(),
    record: (p) => z.record(z.string(), make(p.inner)),
    named: (p) => make(p.inner).meta({ id: `Named${names++}` }),
  };
  const make = (p) => (makers[p.kind] ? makers[p.kind](p) : z[p.kind]());
  const whole = make(root);
  return whole;
}

const LOOSE = fc.constantFrom(0, 1.5, "a", null, true, [], { x: 1 });

/** Values that are likely to pass the plan's schema. A caller sends no key that its contract lacks. */
function valuesOf(p, root, depth = 0) {
  const inner = (each) => valuesOf(each, root, depth + 1);
  const makers = {
    string: () => fc.stringMatching(/^[ab]{0,5}$/),
    number: () => fc.integer({ min: -2, max: 12 }).map((n) => n / 2),
    enum: () => fc.constantFrom(...p.values),
    literal: () => fc.constant(p.value),
    boolean: fc.boolean,
    date: () => fc.constant(new Date(0)),
    unknown: () => LOOSE,
    self: () => (depth > 3 ? fc.constant([]) : fc.array(inner(root), { maxLength: 1 })),
    object() {
      const others = p.others === "looseObject" ? KEYS.map((key) => [key, fc.option(LOOSE, { nil: undefined })]) : [];
      const fields = Object.entries(p.fields).map(([key, each]) => [key, inner(each)]);
      return fc
        .record(Object.fromEntries([...others, ...fields]))
        .map((object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined)));
    },
    array: () => fc.array(inner(p.inner), { maxLength: 5 }),
    tuple: () => fc.tuple(...p.list.map(inner)),
    union: () => fc.oneof(...p.list.map(inner)),
    optional: () => fc.option(inner(p.inner), { nil: undefined }),
    nullable: () => fc.option(inner(p.inner)),
    record: () =>
      fc.dictionary(
        fc.constantFrom(...KEYS),
        inner(p.inner).filter((value) => value !== undefined),
        { noNullPrototype: true },
      ),
    named: () => inner(p.inner),
  };
  return makers[p.kind]();
}

/** `p` with one part taken from `donor`, or wrapped. `choices` steer the way to that part. */
function changed(p, donor, [choice = 0, ...choices]) {
  const deeper = (each) => changed(each, donor, choices);
  const keys = Object.keys(p.fields ?? {});
  if (choice % 4 !== 0) {
    if (p.inner) return { ...p, inner: deeper(p.inner) };
    if (p.list) return { ...p, list: p.list.map((each, i) => (i === choice % p.list.length ? deeper(each) : each)) };
    const key = keys[choice % keys.length];
    if (key) return { ...p, fields: { ...p.fields, [key]: deeper(p.fields[key]) } };
  }
  const own = Object.keys(p)[1 + (choice % 5)];
  const edits = [
    donor,
    { kind: "union", list: [p, donor] },
    { kind: "optional", inner: p },
    { kind: "nullable", inner: p },
    p.fields ? { ...p, fields: { ...p.fields, [KEYS[choice % 3]]: donor } } : { ...p, min: choice % 5 },
    p.fields ? { ...p, others: ["object", "strictObject", "looseObject"][choice % 3] } : { ...p, max: choice % 5 },
    /^(min|max|step|pattern|is)/.test(own) ? { ...p, [own]: undefined } : { ...p, step: choice % 5, isOpen: true },
  ];
  return edits[(choices[0] ?? 0) % edits.length];
}

const pairs = fc
  .tuple(plan, plan, fc.array(fc.nat(1000), { minLength: 6, maxLength: 6 }), fc.boolean())
  .map(([p, donor, choices, isTurned]) => {
    const pair = [p, changed(p, donor, choices)];
    return isTurned ? pair.reverse() : pair;
  });

// The schema stands in a field, since a whole argument that is undefined travels as null.
const SIDES = {
  "the old caller's values pass the new argument": {
    define: (schema) => command().arg("a", schema).returns(z.null()),
    sender: 0,
  },
  "the new server's values pass the old result": { define: (schema) => command().returns(schema), sender: 1 },
};

for (const [name, { define, sender }] of Object.entries(SIDES)) {
  test(`when a change is called safe, ${name}`, async () => {
    const seen = { safe: 0, refused: 0, values: 0 };
    const options = allRuns(Number(process.env.RUNS ?? share(300)));
    const property = fc.asyncProperty(pairs, async (plans) => {
      const schemas = plans.map((each) => z.object({ value: schemaOf(each) }));
      const [before, after] = await Promise.all(schemas.map((each) => contractFor({ c: define(each).run(() => {}) })));
      const changes = diff(before, after);
      const isSafe = changes.every(({ verdict }) => verdict === "safe");
      if (changes.length > 0) seen[isSafe ? "safe" : "refused"]++;
      if (!isSafe) return;
      const judge = z.object({ value: schemaOf(plans[1 - sender], asTravelled) });
      for (const value of fc.sample(valuesOf(plans[sender], plans[sender]), { ...options, numRuns: 30 })) {
        const given = value === undefined ? {} : { value };
        const sent = schemas[sender].safeParse(given);
        if (!sent.success) continue;
        seen.values++;
        const issues = judge.safeParse(sender === 0 ? given : sent.data).error?.issues ?? [];
        // A caller does not validate a result, and so is not hurt by a key that it does not know.
        const hurts = (issue) =>
          issue.code === "invalid_union"
            ? issue.errors.every((member) => member.some(hurts))
            : sender === 0 || issue.code !== "unrecognized_keys";
        assert.deepEqual(issues.filter(hurts), [], JSON.stringify(value));
      }
    });
    await fc.assert(property, options);
    assert.ok(seen.safe > share(40) && seen.refused > share(40) && seen.values > share(1000), JSON.stringify(seen));
  });
}
