// Finds the further servers behind a name, as a headless Service of Kubernetes lists its pods.

import { lookup as systemLookup } from "node:dns";
import { isIP, type LookupFunction } from "node:net";
import type { Address } from "../resp/address.js";

/** Gives undefined if the address has no name, or the name cannot be looked up now. */
export function addressesOf(
  { target }: Address,
  like: string,
  lookup: LookupFunction = systemLookup,
): Promise<string[] | undefined> {
  return new Promise<string[] | undefined>((resolve) => {
    if (!("host" in target) || isIP(target.host) !== 0) resolve(undefined);
    else {
      lookup(target.host, { all: true }, (error, found) => {
        const all = error ? [] : typeof found === "string" ? [found] : found.map(({ address }) => address);
        // A server that has an address of each family, as `localhost` has, is still one server.
        const ips = [...new Set(all)].filter((ip) => isIP(ip) === isIP(like));
        resolve(ips.length === 0 ? undefined : ips);
      });
    }
  }).catch(() => undefined);
}
