// Whenever the diff calls a change safe, real values must agree. Each library is the judge of its own schemas.

import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import fc from "fast-check";
import { command } from "respack";
import { decode, encode } from "respack/protocol";
import { z } from "zod";
import { diff } from "#dist/contract/diff/diff";
import { converterOf } from "#dist/schemas/conversion/converter";
import { adapt } from "#dist/schemas/libraries/index";
import { contractFor } from "../support/contracts.js";
import { share } from "../support/effort.js";
import { LIBRARIES, schemaOf } from "../support/plans.js";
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
        of("string", { min: bound, max: bound, pattern: fc.constantFrom(undefined, undefined, /^a/, /^a/i, /b$/) }),
        of("number", { min: bound, max: bound, isInteger: fc.boolean(), isOpen: fc.boolean(), step: bound }),
        of("enum", { values: fc.uniqueArray(word, { minLength: 1 }) }),
        of("literal", { value: fc.constantFrom(1, 2.5, "a", true, null) }),
        ...["boolean", "date", "bigint", "unknown", "self"].map((kind) => of(kind)),
      ),
      of("object", {
        fields: fc.dictionary(fc.constantFrom(...KEYS), inner, { noNullPrototype: true }),
        others: fc.constantFrom("object", "object", "strictObject", "looseObject"),
      }),
      of("array", { inner, min: bound, max: bound }),
      of("tuple", { list: fc.array(inner, { minLength: 1, maxLength: 2 }) }),
      of("union", { list: fc.array(inner, { minLength: 2, maxLength: 3 }) }),
      ...["optional", "nullable", "record", "named", "refined"].map((kind) => of(kind, { inner })),
    ),
  };
});

const LOOSE = fc.constantFrom(0, 1.5, "a", null, true, [], { x: 1 });

/** Values that are likely to pass the plan's schema. A caller sends no key that its contract lacks. */
function valuesOf(p, root, depth = 0) {
  const inner = (each) => valuesOf(each, root, depth + 1);
  const makers = {
    string: () => fc.stringMatching(/^[abA]{0,5}$/),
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
    refined: () => inner(p.inner),
    bigint: () => fc.bigInt({ min: -1n, max: 5n }),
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
    { kind: "refined", inner: p },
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

/** A caller does not validate a result, and so is not hurt by a key that it does not know. */
const tolerant = (p) => replacing("strictObject", p);
const replacing = (others, p) => ({
  ...p,
  others: p.others === others ? "object" : p.others,
  inner: p.inner && replacing(others, p.inner),
  list: p.list?.map((each) => replacing(others, each)),
  fields: p.fields && Object.fromEntries(Object.entries(p.fields).map(([key, each]) => [key, replacing(others, each)])),
});

/** Gives the complaint about a value that has travelled as in a call, where undefined in a list becomes null, and a small bigint a number. */
async function afterTravel(schema) {
  const convert = converterOf((await adapt(schema)).outline, "msgpack") ?? ((value) => value);
  return async (bytes) => (await schema["~standard"].validate(convert(decode(bytes)))).issues?.[0].message;
}

const SIDES = {
  "the old caller's values pass the new argument": {
    define: (schema) => command().arg("a", schema).returns(z.null()),
    sender: 0,
  },
  "the new server's values pass the old result": { define: (schema) => command().returns(schema), sender: 1 },
};

for (const [library, { isDescribed = true }] of Object.entries(LIBRARIES)) {
  for (const [name, { define, sender }] of Object.entries(SIDES)) {
    test(`with ${library}, when a change is called safe, ${name}`, async () => {
      const seen = { safe: 0, refused: 0, values: 0 };
      const options = allRuns(Number(process.env.RUNS ?? share(isDescribed ? 150 : 20)));
      const property = fc.asyncProperty(pairs, async (plans) => {
        const schemas = plans.map((each) => schemaOf(library, each));
        const judge = schemaOf(library, sender === 0 ? plans[1] : tolerant(plans[0]));
        if ([...schemas, judge].includes(undefined)) return;
        const [before, after] = await Promise.all(
          schemas.map((each) => contractFor({ c: define(each).run(() => {}) })),
        );
        const changes = diff(before, after);
        const isSafe = changes.every(({ verdict }) => verdict === "safe");
        seen[isSafe ? "safe" : "refused"]++;
        if (!isSafe) return;
        const [judged, judgedBySender] = await Promise.all([judge, schemas[sender]].map(afterTravel));
        // Only some libraries can say in a contract that an object has other keys.
        const source = /^(zod|valibot)/.test(library) ? plans[sender] : replacing("looseObject", plans[sender]);
        for (const value of fc.sample(valuesOf(source, source), { ...options, numRuns: 30 })) {
          const given = value === undefined ? {} : { value };
          const sent = await schemas[sender]["~standard"].validate(structuredClone(given));
          if (sent.issues) continue;
          const bytes = encode(sender === 0 ? given : sent.value);
          // A union may not get its own value back from the wire, and then no change has broken it.
          if (await judgedBySender(bytes)) continue;
          seen.values++;
          assert.equal(await judged(bytes), undefined, inspect(value, { depth: 9 }));
        }
      });
      await fc.assert(property, options);
      const isTelling = seen.safe > share(20) && seen.refused > share(20) && seen.values > share(200);
      assert.ok(isDescribed ? isTelling : seen.safe === 0 && seen.refused > 0, JSON.stringify(seen));
    });
  }
}
