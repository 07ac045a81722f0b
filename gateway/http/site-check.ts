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

  // Any page can have a browser fetch an address ahead of time, and Chromium then says that the user asked for it.
  if (request.headers["sec-purpose"] !== undefined) throw forbidden("the gateway answers no prefetch");
  const site = otherSiteOf(request);
  if (site === undefined) return undefined;
  if (origins.has("*") || origins.has(site)) return request.headers.origin;
  throw forbidden(`a page of ${printable(site) || "another site"} may not use the gateway, unless it is in origins`);
}

/** Whether the request comes from no other site's page, or from a site that `origins` names. */
export function isFromTrustedSite(request: IncomingMessage, { origins }: Config): boolean {
  const site = otherSiteOf(request);
  return site === undefined || (site !== "*" && origins.has(site));
}

/** The origin of the other site whose page has sent the request, or "" if the site is not named. */
function otherSiteOf(request: IncomingMessage): string | undefined {
  const { origin, referer, "sec-fetch-site": site } = request.headers;
  if (site === "same-origin" || (site === "none" && origin === undefined && referer === undefined)) return undefined;
  // An image has no Origin, and over plain HTTP no Sec-Fetch-Site either. Then only the Referer tells.
  const from = origin ?? (referer === undefined ? undefined : (/^[^/]+\/\/[^/]+/.exec(referer)?.[0] ?? "null"));
  if (site === undefined && (from === undefined || isOwn(from, authorityOf(request), request))) return undefined;
  return from ?? "";
}

/** An https origin also matches a plain socket, because a proxy in front may have ended the TLS. */
function isOwn(origin: string, authority: string, { socket }: IncomingMessage): boolean {
  return origin === `https://${authority}` || (origin === `http://${authority}` && !("encrypted" in socket));
}
