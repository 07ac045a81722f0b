// Commands that touch no data.

import { createHash, randomBytes, randomInt, randomUUID } from "node:crypto";
import { rawCommand } from "respack";
import { fail } from "./kinds.js";

const LONGEST_RANDOM = 1 << 20;

const bare = rawCommand().args("");

export const tools = {
  time: bare.run(() => {
    const now = Date.now();
    return [String(Math.floor(now / 1000)), String((now % 1000) * 1000)];
  }),
  encode: rawCommand()
    .args("md5|sha1|sha256|sha512|hex text")
    .run((args) => {
      const method =
        args.option("md5", "sha1", "sha256", "sha512", "hex") ??
        fail("the method must be md5, sha1, sha256, sha512 or hex");
      return method === "hex" ? args.bytes().toString("hex") : createHash(method).update(args.bytes()).digest("hex");
    }),
  uuidv4: bare.run(() => randomUUID()),
  uniqid: bare.run(() => Date.now().toString(16).padStart(12, "0") + randomBytes(10).toString("hex")),
  randstr: rawCommand()
    .args("[length]")
    .run((args) => {
      const length = args.remaining > 0 ? args.integer() : 10;
      if (length < 1 || length > LONGEST_RANDOM) fail(`the length must be from 1 to ${LONGEST_RANDOM}`);
      return randomBytes(length).toString("base64url").slice(0, length);
    }),
  randint: rawCommand()
    .args("min max")
    .run((args) => {
      const [min, max] = [args.integer(), args.integer()];
      return min <= max && max - min < 2 ** 48 - 1
        ? min + randomInt(max - min + 1)
        : fail("min must not be above max, nor 2^48 or more below it");
    }),
};
