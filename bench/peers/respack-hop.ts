// A service in the middle, which only passes `get` on to the service that BENCH_NEXT names.

import { command, defineApp } from "respack";
import { connect, withOptions } from "respack/client";
import { z } from "zod";

const next = await connect(String(process.env.BENCH_NEXT));
const get = command().arg("id", z.string());

export default defineApp({
  commands: {
    get: process.env.BENCH_PARENT
      ? get.run(({ id }, ctx) => withOptions(next, { parent: ctx }).get(id))
      : get.run(({ id }) => next.get(id)),
  },
});
