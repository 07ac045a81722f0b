import { z } from "zod";

export const order = z.object({
  id: z.int(),
  customer: z.object({ id: z.int(), name: z.string(), email: z.string(), vip: z.boolean() }),
  lines: z.array(
    z.object({ sku: z.string(), title: z.string(), quantity: z.int(), price: z.number(), tags: z.array(z.string()) }),
  ),
  note: z.string().nullable(),
});
