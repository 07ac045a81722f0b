// The service as the guide would have it written, for `respack serve`.

import { command, defineApp, middleware } from "respack";
import { z } from "zod";
import { findTenant, getUser, listUsers, newRequestId, noteTime, saveUsers, userSchema } from "../service.js";

const withRequestId = middleware()((_, next) => next({ requestId: newRequestId() }));
const withTenant = middleware()(async (_, next) => next({ tenant: await findTenant() }));
const timed = middleware()(async (_, next) => {
  const since = performance.now();
  const passed = await next();
  noteTime(since);
  return passed;
});

const get = command()
  .arg("id", z.uuid())
  .returns(userSchema)
  .run(({ id }) => getUser(id));
const list = command()
  .returns(z.array(userSchema))
  .run(() => listUsers());
const save = command()
  .arg("users", z.array(userSchema))
  .returns(z.int())
  .run(({ users }) => saveUsers(users));

/** Further commands, for the cost of their metrics. */
const spare = Array.from({ length: Number(process.env.BENCH_SPARE_COMMANDS ?? 0) }, (_, i) => [
  `spare${i}`,
  command().run(() => i),
]);

export default defineApp({
  use: [withRequestId, withTenant, timed],
  commands: { get, list, save, ...Object.fromEntries(spare) },
});
