// Where a server is, and how to log in to it.

import type { LookupFunction } from "node:net";
import type { ConnectionOptions as TlsOptions } from "node:tls";

/** How to reach a server and log in. */
export interface ConnectionOptions {
  /** Overrides the one in the URL. */
  username?: string;
  /** Overrides the one in the URL. */
  password?: string;
  /** Node's TLS options, such as `ca`, `cert` and `key`. They need a `rediss://` URL. */
  tls?: TlsOptions;
  /** Resolves the host's name, at every connect. Default: `dns.lookup`. */
  lookup?: LookupFunction;
  /** Milliseconds for connecting and logging in. Default: 5,000. */
  connectTimeout?: number;
  /** The largest reply that is accepted, in bytes. Default: 64 MiB. */
  maxReply?: number;
  /** @internal Sends once in a turn of the event loop, for a process whose calls come from many sockets. */
  gather?: boolean;
}

export interface Address {
  /** Names the server in messages. The label holds no password. */
  label: string;
  target: { host: string; port: number } | { path: string };
  /** Set to reach one particular address of the host's name. */
  ip?: string;
  secure: boolean;
  username: string | undefined;
  password: string | undefined;
  database: string | undefined;
}

// The text is never quoted in these errors, since it may hold a password.
export function parseAddress(text: string | URL, options: ConnectionOptions, defaultPort: number): Address {
  const url = URL.canParse(String(text)) ? new URL(text) : undefined;
  const local = url?.protocol === "unix:";
  if (
    url === undefined ||
    !/^(rediss?|unix):$/.test(url.protocol) ||
    (local ? url.host !== "" || url.pathname === "" : url.hostname === "")
  ) {
    throw new TypeError("An address looks like redis://host:7777, rediss://host:7777 or unix:///path/to/socket.");
  }
  const secure = url.protocol === "rediss:";
  if (options.tls !== undefined && !secure) throw new TypeError("The tls option needs a rediss:// address.");
  const port = url.port === "" ? defaultPort : Number(url.port);
  return {
    label: local ? unescaped(url.pathname) : `${url.hostname}:${port}`,
    target: local ? { path: unescaped(url.pathname) } : { host: url.hostname.replace(/^\[|\]$/g, ""), port },
    secure,
    username: options.username ?? (unescaped(url.username) || undefined),
    password: options.password ?? (unescaped(url.password) || undefined),
    database: local ? undefined : /^\/(\d+)$/.exec(url.pathname)?.[1],
  };
}

function unescaped(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    throw new TypeError("A % in an address must be written as %25.");
  }
}
