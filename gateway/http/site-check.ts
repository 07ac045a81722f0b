// Refuses requests from other sites' pages. A page can make a browser send a request anywhere, loopback included.

import type { IncomingMessage } from "node:http";
import { printable } from "../../protocol/errors.js";
import type { Config } from "../config/config.js";
import { Failure } from "../failure.js";

const LOOPBACK = /^(localhost|127(\.\d{1,3}){3}|::1)$/;

const forbidden = (why: string): Failure => new Failure(403, "FORBIDDEN", why);

export const authorityOf = ({ headers }: IncomingMessage): string =>
  String(headers[":authority"] ?? headers.host ?? "").toLowerCase();

export const hostIn = (authority: string): string => authority.replace(/:\d*$/, "").replace(/^\[(.*)\]$/, "$1");

/** Throws a `Failure`. Gives the origin of a page that is let in from another site, for the CORS headers. */
export function checkSite(request: IncomingMessage, { hosts, allowedHosts, origins }: Config): string | undefined {
  const authority = authorityOf(request);
  const host = hostIn(authority);
  // Any site can point its own name at this address, and its pages would then count as the gateway's own.
  const expected = LOOPBACK.test(host) || hosts.includes(host) || allowedHosts.has(host) || allowedHosts.has("*");
  if (!expected && host !== request.socket.localAddress?.replace(/^::ffff:/, ""))
    throw forbidden(`the host "${printable(host)}" is not in allowedHosts`);

  const { origin, referer, "sec-fetch-site": site } = request.headers;
  // Any page can have a browser fetch an address ahead of time, and Chromium then says that the user asked for it.
  if (request.headers["sec-purpose"] !== undefined) throw forbidden("the gateway answers no prefetch");
  if (site === "same-origin" || (site === "none" && origin === undefined && referer === undefined)) return undefined;
  // An image has no Origin, and over plain HTTP no Sec-Fetch-Site either. Then only the Referer tells.
  const from = origin ?? (referer === undefined ? undefined : (/^[^/]+\/\/[^/]+/.exec(referer)?.[0] ?? "null"));
  if (site === undefined && (from === undefined || isOwn(from, authority, request))) return undefined;
  if (origins.has("*") || origins.has(from ?? "")) return origin;
  throw forbidden(
    `a page of ${from === undefined ? "another site" : printable(from)} may not use the gateway, unless it is in origins`,
  );
}

/** An https origin also matches a plain socket, because a proxy in front may have ended the TLS. */
function isOwn(origin: string, authority: string, { socket }: IncomingMessage): boolean {
  return origin === `https://${authority}` || (origin === `http://${authority}` && !("encrypted" in socket));
}
