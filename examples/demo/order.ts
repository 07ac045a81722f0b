import { z } from "zod";

// z.compile makes validating an order several times quicker.
export const order = z.compile(
  z.object({
    id: z.int(),
    customer: z.object({ id: z.int(), name: z.string(), email: z.string(), vip: z.boolean() }),
    lines: z.array(
      z.object({ sku: z.string(), title: z.string(), quantity: z.int(), price: z.number(), tags: z.array(z.string()) }),
    ),
    note: z.string().nullable(),
  }),
);
