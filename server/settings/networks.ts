// Lists of networks in CIDR notation.

import { BlockList, isIP } from "node:net";

type Family = "ipv4" | "ipv6";

export function parseNetwork(text: string): { address: string; prefix: number; family: Family } | undefined {
  const [, address, bits] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const version = isIP(address ?? "");
  const most = version === 4 ? 32 : 128;
  const prefix = bits === undefined ? most : Number(bits);
  return version === 0 || prefix > most ? undefined : { address, prefix, family: version === 4 ? "ipv4" : "ipv6" };
}

/** A socket that listens on both families shows an IPv4 peer as `::ffff:1.2.3.4`. */
export function plainAddress(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, "");
}

/** Makes a test for whether an address is in any of the networks. */
export function inNetworks(networks: readonly string[]): (address: string) => boolean {
  // A list for each family, because a BlockList counts every IPv4 address as part of ::/0.
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() };
  for (const text of networks) {
    const network = parseNetwork(text);
    if (network) lists[network.family].addSubnet(network.address, network.prefix, network.family);
  }
  return (given) => {
    const address = plainAddress(given).replace(/%.*/, "");
    const family = isIP(address) === 4 ? "ipv4" : "ipv6";
    return lists[family].check(address, family);
  };
}

let inLoopback: ((address: string) => boolean) | undefined;

export function isLoopback(address: string): boolean {
  // Node takes 7 ms to look at its first IPv6 address, which the usual server need not spend as it starts.
  if (address === "127.0.0.1") return true;
  inLoopback ??= inNetworks(["127.0.0.0/8", "::1"]);
  return inLoopback(address);
}
