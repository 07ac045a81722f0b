// Signed tokens. The front gives them out, and each service checks them for itself.

import { jwtVerify, SignJWT } from "jose";

export interface User {
  name: string;
}

function secret(): Uint8Array {
  const { SHOP_SECRET } = process.env;
  if (!SHOP_SECRET)
    throw new Error("SHOP_SECRET is not set. Give the front and both services the same long random text.");
  return Buffer.from(SHOP_SECRET);
}

export const sign = ({ name }: User): Promise<string> =>
  new SignJWT().setProtectedHeader({ alg: "HS256" }).setSubject(name).setExpirationTime("1h").sign(secret());

/** Gives nothing for a header that is missing, forged or expired. */
export async function userOf(authorization = ""): Promise<User | undefined> {
  const verified = await jwtVerify(authorization.replace(/^Bearer /i, ""), secret(), { algorithms: ["HS256"] }).catch(
    () => undefined,
  );
  return verified?.payload.sub === undefined ? undefined : { name: verified.payload.sub };
}
