// The overload suite's app, for `respack serve`.

import { command, defineApp } from "respack";
import { z } from "zod";
import { busyAdd } from "./busy.js";

export default defineApp({
  commands: { add: command().arg("a", z.int()).arg("b", z.int()).returns(z.int()).run(busyAdd) },
});
