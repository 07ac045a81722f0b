// Part of `npm run lint`: that the public surface is as listed.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { declarations } from "./declarations.js";
import { LISTING, listing } from "./listing.js";

const lines = (await listing(declarations())).split("\n");
try {
  assert.deepEqual(lines, readFileSync(LISTING, "utf8").split("\n"));
} catch ({ message }) {
  console.error(
    `${message}\n\ndocs/surface.txt differs from the code. After a deliberate change, run \`npm run surface\`.`,
  );
  process.exitCode = 1;
}
