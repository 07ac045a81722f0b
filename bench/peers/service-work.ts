// The service for peers that take a function: compiled zod on the input and on the output, around the handler.

import { z } from "zod";
import type { ServiceRoute } from "../payloads.js";
import { findTenant, getUser, listUsers, newRequestId, noteTime, saveUsers, userSchema } from "../service.js";

export interface ServiceWork {
  input: z.ZodType;
  output: z.ZodType;
  run(input: never): Promise<unknown>;
}

/** A date comes as a string in JSON, and as a number in protobuf. */
const sentUsers = z.compile(z.array(userSchema.extend({ createdAt: z.coerce.date() })));

export const SERVICE: Record<ServiceRoute, ServiceWork> = {
  get: { input: z.compile(z.uuid()), output: z.compile(userSchema), run: getUser },
  list: { input: z.unknown(), output: z.compile(z.array(userSchema)), run: listUsers },
  save: { input: sentUsers, output: z.compile(z.int()), run: saveUsers },
};

export const SERVICE_ROUTES: ServiceRoute[] = Object.keys(SERVICE) as ServiceRoute[];

type Handler = (context: Record<string, unknown>, value: unknown) => Promise<unknown>;

/** Puts the work behind the three middleware, for a peer that has no middleware of its own. It is as lean as they can be. */
export function behindMiddleware({ input, output, run }: ServiceWork): (value: unknown) => Promise<unknown> {
  const timed: Handler = async (_, value) => {
    const since = performance.now();
    const result = await run(value as never);
    noteTime(since);
    return output.parse(result);
  };
  const withTenant: Handler = async (context, value) => {
    context.tenant = await findTenant();
    return timed(context, value);
  };
  return (value) => withTenant({ requestId: newRequestId(), tenant: undefined }, input.parse(value));
}
