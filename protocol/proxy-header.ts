// The PROXY header, versions 1 and 2, with which a load balancer names the real peer.

import { isIPv4, isIPv6, SocketAddress } from "node:net";
import { ProtocolError } from "./errors.js";

export interface ProxyHeader {
  /** How many bytes the header takes. */
  length: number;
  /** Absent where the proxy speaks for itself, as in a health check. */
  source?: { address: string; port: number };
}

const V1 = Buffer.from("PROXY ");
const V2 = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const V1_LONGEST = 107;

/** Reads the header at the start of `bytes`. Gives undefined if more bytes are needed. */
export function readProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (couldStartWith(bytes, V1)) return readText(bytes);
  if (couldStartWith(bytes, V2)) return readBinary(bytes);
  throw new ProtocolError("the connection does not start with a PROXY header");
}

function couldStartWith(bytes: Buffer, signature: Buffer): boolean {
  const length = Math.min(bytes.length, signature.length);
  return bytes.compare(signature, 0, length, 0, length) === 0;
}

function readText(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_LONGEST).indexOf("\r\n");
  if (end < 0) {
    if (bytes.length < V1_LONGEST) return undefined;
    throw new ProtocolError("the PROXY header is too long");
  }
  const [, family, address, target, ...ports] = bytes.toString("latin1", 0, end).split(" ");
  if (family === "UNKNOWN") return { length: end + 2 };
  const isAddress = family === "TCP4" ? isIPv4 : family === "TCP6" ? isIPv6 : () => false;
  const isPort = (port: string): boolean => /^\d{1,5}$/.test(port) && Number(port) <= 65535;
  if (ports.length !== 2 || !ports.every(isPort) || !isAddress(address) || !isAddress(target)) {
    throw new ProtocolError("the PROXY header is malformed");
  }
  return { length: end + 2, source: { address, port: Number(ports[0]) } };
}

function readBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < 16) return undefined;
  const local = bytes[12] === 0x20;
  const family = bytes[13] >> 4;
  const length = 16 + bytes.readUInt16BE(14);
  const addressSize = local ? 0 : family === 1 ? 4 : family === 2 ? 16 : 0;
  if ((!local && (bytes[12] !== 0x21 || family > 3)) || (addressSize > 0 && length < 16 + addressSize * 2 + 4)) {
    throw new ProtocolError("the PROXY header is malformed");
  }
  if (bytes.length < length) return undefined;
  if (addressSize === 0) return { length };
  const address =
    family === 1
      ? bytes.subarray(16, 20).join(".")
      : new SocketAddress({ family: "ipv6", address: bytes.toString("hex", 16, 32).replace(/(.{4})(?!$)/g, "$1:") })
          .address;
  return { length, source: { address, port: bytes.readUInt16BE(16 + addressSize * 2) } };
}
