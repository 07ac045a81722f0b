// That the verdict on a value is the schema library's own, whatever the value's size.

import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual, types } from "node:util";
import { type } from "arktype";
import * as S from "effect/Schema";
import * as v from "valibot";
import { z } from "zod";
import { z as z3 } from "zod3";
import { pathOf } from "#dist/schemas/standard";
import { Validator } from "#dist/schemas/validator";
import { share } from "../support/effort.js";
import { seeded } from "../support/proxy.js";

const validatorOf = (schema) => Validator.of(schema, { appPath: undefined, maxMemory: 512 << 20 });
const gist = ({ value, issues }) => (issues ? [pathOf(issues[0]), issues[0].message] : value);

/** Each list has a rule across its rows, which throws if it is shown a row that has not been validated. */
function schemasOf(z) {
  const row = z.object({ name: z.string().min(1), n: z.number() });
  const sorted = (rows) => rows.every(({ name }) => name.trim().length < 9);
  return [
    z.array(row).refine(sorted),
    z.array(row.refine(async () => true)),
    z.array(row.extend({ name: z.string().refine(async (name) => name !== "") })),
    z.array(row.catch({ name: "none", n: 0 })),
    z.union([z.array(row), z.array(z.object({ name: z.unknown() }))]),
    z.object({ first: z.array(row).catch([]), second: z.array(z.unknown()) }),
  ];
}

test("a list that is cut short at its wrong rows gets the verdict and the first issue of a whole parse", async () => {
  const random = seeded(1);
  const ofValibot = () => [v.array(v.object({ name: v.pipe(v.string(), v.minLength(1)), n: v.number() }))];
  for (const make of [() => schemasOf(z), () => schemasOf(z3), ofValibot])
    for (const [i, schema] of make().entries()) {
      const [validator, untouched] = [await validatorOf(schema), make()[i]];
      // zod is cut short after 100 issues, but valibot only in a list of more than about 1,700 rows.
      const long = make === ofValibot ? 3000 : share(3000);
      for (const [length, wrong] of [
        [50, 0.5],
        [long, 0],
        [long, 3 / long],
        [long, 0.5],
      ])
        for (const fault of [{ name: "", n: 1 }, { name: "a" }]) {
          const rows = Array.from({ length }, (_, n) => (random() < wrong ? fault : { name: "ann", n }));
          if (wrong === 0.5) rows.push({ name: 7, n: 1 });
          const value = i === 5 ? { first: rows, second: rows } : rows;
          const expected = await (untouched
            .safeParseAsync?.(value)
            .then(({ data, error }) => ({ value: data, issues: error?.issues })) ??
            untouched["~standard"].validate(value));
          const got = gist(await validator.validate(value));
          // Where rows are async, zod lists their issues in the order in which the rows end.
          const firsts =
            expected.issues && (i === 1 || i === 2)
              ? expected.issues.map((issue) => ({ issues: [issue] }))
              : [expected];
          assert.ok(
            firsts.some((each) => isDeepStrictEqual(got, gist(each))),
            `schema ${i}, ${length} rows`,
          );
        }
    }
});

test("a union still names its wrong row, and an intersection still takes its key issues back", async () => {
  const mails = Array(30_000).fill("nobody");
  for (const schema of [
    ...[z, z3].map((z) => z.union([z.null(), z.array(z.string().email())])),
    v.union([v.null(), v.array(v.pipe(v.string(), v.email()))]),
  ])
    assert.deepEqual(pathOf((await validatorOf(schema)).validate(mails).issues[0]), [0]);
  const [a, b] = [/^a/, /^b/].map((start) => z.record(z.string().regex(start), z.number()));
  const keys = Object.fromEntries(Array.from({ length: 600 }, (_, i) => ["ab"[i % 2] + i, i]));
  assert.deepEqual((await validatorOf(a.and(b))).validate(keys), { value: keys });
});

test("a rule across a large list sees the whole plain list, once", async () => {
  const seen = [];
  const rule = (rows) => seen.push([rows.length, types.isProxy(rows)]) > 0;
  const rows = Array.from({ length: 30_000 }, (_, id) => ({ id }));
  for (const schema of [
    z.object({ tags: z.set(z.string()), rows: z.array(z.object({ id: z.number() })).refine(rule) }),
    v.object({ rows: v.pipe(v.array(v.object({ id: v.number() })), v.check(rule)) }),
    type({ rows: type({ id: "number" }).array().narrow(rule) }),
    S.toStandardSchemaV1(
      S.Struct({ tags: S.ReadonlySet(S.String), rows: S.Array(S.Struct({ id: S.Number })).check(S.makeFilter(rule)) }),
    ),
  ]) {
    const verdict = await (await validatorOf(schema)).validate({ tags: new Set(["a"]), rows });
    assert.deepEqual([verdict.issues, seen.splice(0)], [undefined, [[rows.length, false]]]);
  }
});

test("a key called constructor does not hide a large value from the count of issues", async () => {
  const validator = await Validator.of(type({ rows: "string[]" }), { appPath: undefined, maxMemory: 1 << 20 });
  assert.throws(() => validator.validate({ constructor: 1, rows: Array(30_000).fill(1) }), /--max-memory/);
});
