// Seeded property tests. Set SEED to try others.

import fc from "fast-check";
import { share } from "./effort.js";

export const allRuns = (numRuns) => ({ numRuns, seed: Number(process.env.SEED ?? 20261221) });
/** For `npm test`, which runs every case only in CI. */
export const runs = (numRuns) => allRuns(share(numRuns));

export const cuts = fc.array(fc.nat(), { maxLength: 12 });
export const bytes = (maxLength) => fc.uint8Array({ maxLength, size: "max" }).map((array) => Buffer.from(array));
export const text = fc.oneof(
  fc.string(),
  fc.string({ unit: "binary" }),
  fc.string({ unit: "binary", maxLength: 300, size: "max" }),
);

/** Values that come back from msgpack as they went in. */
export const { value: values } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(fc.constant(null), fc.boolean(), fc.integer(), fc.maxSafeInteger(), fc.double(), text, bytes(300)),
    fc.oneof(
      fc.bigInt(2n ** 53n, 2n ** 64n - 1n),
      fc.bigInt(-(2n ** 63n), -(2n ** 53n)),
      fc.date({ noInvalidDate: true }),
    ),
    fc.array(tie("value"), { maxLength: 20 }),
    fc.dictionary(
      text.filter((key) => key !== "__proto__"),
      tie("value"),
      { maxKeys: 20, noNullPrototype: true },
    ),
  ),
}));
