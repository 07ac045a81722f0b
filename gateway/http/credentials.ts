// What a request says of its caller: the gateway's own token, and the headers that are passed on to the app.

import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import type { RpcCallOptions, TraceContext } from "../../protocol/rpc.js";
import type { Config } from "../config/config.js";
import type { Principal } from "../namespaces.js";
import { isFromTrustedSite } from "./site-check.js";

/** `queryToken` is the parameter `token`. `isToken` says whether a text is one of the gateway's tokens. */
export function credentialsOf(
  request: IncomingMessage,
  queryToken: string | undefined,
  config: Config,
  isToken: (text: string) => boolean,
): Pick<Principal, "token" | "options"> {
  const { headers } = request;
  const { forwardHeaders } = config;
  // An Authorization header of any other scheme is meant for the app, or for a proxy in front.
  const [, scheme, given] =
    (headers.authorization !== undefined && /^(token|bearer) +(.*)$/i.exec(headers.authorization)) || [];
  const sent = given === undefined ? undefined : Buffer.from(given, "latin1").toString();
  const isForApp =
    sent !== undefined && forwardHeaders.includes("authorization") && /bearer/i.test(scheme) && !isToken(sent);
  const token = (isForApp ? undefined : sent) ?? queryToken ?? "";
  const { traceparent, tracestate, baggage } = headers as TraceContext;
  const trace = traceparent === undefined && baggage === undefined ? undefined : { traceparent, tracestate, baggage };
  if (forwardHeaders.length === 0) return { token, options: trace };
  const withheld = (name: string): boolean =>
    (name === "authorization" && sent !== undefined && !isForApp) ||
    // A browser sends its cookies whichever page asks, and `origins: ["*"]` lets every page ask.
    (name === "cookie" && !isFromTrustedSite(request, config));
  const metadata = metadataOf(
    headers,
    forwardHeaders.filter((name) => !withheld(name)),
  );
  return { token, options: metadata === undefined ? trace : { ...trace, metadata } };
}

function metadataOf(headers: IncomingHttpHeaders, names: string[]): RpcCallOptions["metadata"] {
  const entries = names.filter((name) => Object.hasOwn(headers, name)).map((name) => [name, String(headers[name])]);
  return entries.length === 0 ? undefined : Object.fromEntries(entries);
}
