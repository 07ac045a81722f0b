// Picks the file that knows a schema's library.

import { OPAQUE, type Outline } from "../outline.js";
import { type Schema, standardValidator } from "../standard.js";
import type { Adapter } from "./adapter.js";
import { adaptArkType, outputOfArkType } from "./arktype.js";
import { adaptEffect, outputOfEffect } from "./effect.js";
import { adaptValibot, outputOfValibot } from "./valibot.js";
import { adaptZod3 } from "./zod3.js";
import { isZod3, outputOfZod3 } from "./zod3-outline.js";
import { adaptZod4 } from "./zod4.js";
import { isZod4, outlineOfZod4 } from "./zod4-outline.js";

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

/** What a schema gives, which differs from what it takes where it transforms. */
export function outputOf(schema: Schema): Outline {
  const { vendor } = schema["~standard"];
  if (vendor === "zod" && isZod4(schema)) return outlineOfZod4(schema, "output");
  if (vendor === "zod" && isZod3(schema)) return outputOfZod3(schema);
  if (vendor === "valibot") return outputOfValibot(schema);
  if (vendor === "arktype") return outputOfArkType(schema);
  return vendor === "effect" ? outputOfEffect(schema) : OPAQUE;
}
