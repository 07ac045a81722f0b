// The files that `respack init` writes.

/** `ts` is the files' extension, and `js` what an import calls it. */
export function starterFiles(ts: "ts" | "mts"): Record<string, string> {
  const js = ts.replace("ts", "js");
  return {
    [`app.${ts}`]: `import { command, defineApp } from "respack";
import { z } from "zod";

const add = command()
  .describe("Adds two numbers.")
  .arg("a", z.number())
  .arg("b", z.number())
  .returns(z.number())
  .run(({ a, b }) => a + b);

export default defineApp({ commands: { add } });
`,
    [`caller.${ts}`]: `import { connect } from "respack/client";
import type app from "./app.${js}"; // types only: no server code reaches the caller

await using client = await connect<typeof app>(process.env.RESPACK_URL ?? "redis://127.0.0.1:7777");
console.log(await client.add(1, 2));
`,
    [`app.test.${ts}`]: `import assert from "node:assert/strict";
import { test } from "node:test";
import { testApp } from "respack/testing";
import app from "./app.${js}";

test("add gives the sum", async () => {
  await using t = await testApp(app);
  assert.equal(await t.client.add(1, 2), 3);
});

test("add refuses what is no number", async () => {
  await using t = await testApp(app);
  // @ts-expect-error: the compiler refuses it too
  await assert.rejects(t.client.add("1", 2), { code: "VALIDATION_ERROR" });
});
`,
  };
}

export const STARTER_TSCONFIG = `{
  "compilerOptions": {
    "target": "es2022",
    "module": "nodenext",
    "types": ["node"],
    "strict": true,
    "skipLibCheck": true,
    "noEmit": true
  }
}
`;
