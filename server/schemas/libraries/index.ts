// Picks the file that knows a schema's library.

import { OPAQUE } from "../outline.js";
import { type Schema, standardValidator } from "../standard.js";
import type { Adapter } from "./adapter.js";
import { adaptArkType } from "./arktype.js";
import { adaptEffect } from "./effect.js";
import { adaptValibot } from "./valibot.js";
import { adaptZod3 } from "./zod3.js";
import { isZod3 } from "./zod3-outline.js";
import { adaptZod4 } from "./zod4.js";
import { isZod4 } from "./zod4-outline.js";

/** `appPath` is the app's file, from which its own libraries are found. */
export async function adapt(schema: Schema, appPath: string | undefined): Promise<Adapter> {
  const { vendor } = schema["~standard"];
  if (vendor === "zod" && isZod4(schema)) return adaptZod4(schema, appPath);
  if (vendor === "zod" && isZod3(schema)) return adaptZod3(schema);
  if (vendor === "valibot") return adaptValibot(schema);
  if (vendor === "arktype") return adaptArkType(schema);
  if (vendor === "effect") return adaptEffect(schema);
  return { outline: OPAQUE, validate: standardValidator(schema) };
}
