// Reads a RESP value as text, or as an error line.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { RespValue } from "../../protocol/resp/value.js";

export type { Reply } from "../../protocol/resp/plain.js";

export const textOf = (value: RespValue | undefined): string =>
  value?.type === "bulk" ? asBuffer(value.value).toString() : value?.type === "simple" ? value.value : "";

export const errorLineOf = (value: RespValue): string | undefined =>
  value.type === "error" || value.type === "blob-error" ? value.value : undefined;
