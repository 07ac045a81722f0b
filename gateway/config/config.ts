// What the gateway can be told: rfront's keys, and ours.

import { isIP } from "node:net";
import { dirname, resolve } from "node:path";
import { domainToASCII } from "node:url";
import { type Address, parseAddress } from "../../client/resp/address.js";
import { isPlainName, Rule } from "../acl.js";
import { Entry } from "./text.js";

export interface NamespaceConfig {
  addresses: Address[];
  /** The rule for each token. */
  rules: Map<string, Rule>;
}

export interface AcmeConfig {
  directory: string;
  email: string | undefined;
  folder: string;
}

export interface Config {
  /** Undefined for every address of the machine. */
  bind: string | undefined;
  port: number;
  hosts: string[];
  httpPort: number;
  httpsPort: number;
  /** The paths of the certificate files. */
  tls: { cert: string; key: string } | undefined;
  acme: AcmeConfig;
  origins: Set<string>;
  allowedHosts: Set<string>;
  /** The headers that reach the app as metadata, in lower case. */
  forwardHeaders: string[];
  /** The namespace whose name is "" is served at the root. */
  namespaces: Map<string, NamespaceConfig>;
}

const DEFAULTS: Omit<Config, "namespaces"> = {
  bind: "127.0.0.1",
  port: 8000,
  hosts: [],
  httpPort: 80,
  httpsPort: 443,
  tls: undefined,
  acme: { directory: "https://acme-v02.api.letsencrypt.org/directory", email: undefined, folder: "certs" },
  origins: new Set(),
  allowedHosts: new Set(),
  forwardHeaders: [],
};

/** The configuration for a single upstream on which everybody may run every command. */
export function openConfig(upstream: Address): Config {
  const rules = new Map([["", new Rule("allow", [])]]);
  return { ...DEFAULTS, namespaces: new Map([["", { addresses: [upstream], rules }]]) };
}

/** Throws a `SetupError` that names the line and the key. Paths are taken from the file's folder. */
export function parseConfig(bytes: Buffer, file: string): Config {
  const root = Entry.read(bytes, file);
  const given = root.fields(
    "port",
    "hosts",
    "cluster",
    "acl",
    "namespaces",
    "bind",
    "origins",
    "allowedHosts",
    "tls",
    "acme",
    "httpPort",
    "httpsPort",
    "forwardHeaders",
  );
  const hosts = [...new Set(given.hosts?.items().map((item) => item.textAs("a name such as example.com", domainOf)))];
  const near = (path: string): string => resolve(dirname(file), path);
  const { cert, key } = given.tls?.fields("cert", "key") ?? {};
  const { directory, email, folder } = given.acme?.fields("directory", "email", "folder") ?? {};
  return {
    bind:
      given.bind?.textAs("an address of this machine, such as 0.0.0.0", hostOf) ??
      (hosts.length > 0 ? undefined : DEFAULTS.bind),
    port: given.port?.port() ?? DEFAULTS.port,
    hosts,
    httpPort: given.httpPort?.port() ?? DEFAULTS.httpPort,
    httpsPort: given.httpsPort?.port() ?? DEFAULTS.httpsPort,
    tls: cert && key ? { cert: near(cert.text()), key: near(key.text()) } : given.tls?.fail("needs both cert and key"),
    acme: {
      directory:
        directory?.textAs("an https:// address", (url) => url.startsWith("https://") && URL.canParse(url) && url) ??
        DEFAULTS.acme.directory,
      email: email?.text(),
      folder: near(folder?.text() ?? DEFAULTS.acme.folder),
    },
    origins: new Set(
      given.origins?.items().map((item) => item.textAs('an origin such as https://example.com, or "*"', originOf)),
    ),
    allowedHosts: new Set(
      given.allowedHosts
        ?.items()
        .map((item) =>
          item.textAs('a name or address without a port, or "*"', (text) => (text === "*" ? text : hostOf(text))),
        ),
    ),
    forwardHeaders:
      given.forwardHeaders?.items().map((item) => item.textAs("a header's name, such as cookie", headerNameOf)) ?? [],
    namespaces: namespacesOf(root, given),
  };
}

export const headerNameOf = (text: string): string | false => /^[\w!#$%&'+.^`|~-]+$/.test(text) && text.toLowerCase();

function domainOf(text: string): string | false {
  const name = domainToASCII(text);
  return !/[/:?#\\]/.test(text) && /^[\w-]+(\.[\w-]+)*$/.test(name) && isIP(name) === 0 && name;
}

function hostOf(text: string): string | false {
  const address = text.replace(/^\[(.*)\]$/, "$1").toLowerCase();
  return isIP(address) === 0 ? domainOf(text) : address;
}

function originOf(text: string): string | false {
  if (text === "*") return text;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url !== undefined && /^[^*]+$/.test(url.host) && url.pathname.length <= 1 && `${url.protocol}//${url.host}`;
}

type Parts = Partial<Record<"cluster" | "acl" | "namespaces", Entry>>;

function namespacesOf(root: Entry, given: Parts): Map<string, NamespaceConfig> {
  const namespaces = new Map<string, NamespaceConfig>();
  if (given.cluster || given.acl) namespaces.set("", namespaceOf(root, given));
  for (const [name, entry] of given.namespaces?.entries() ?? []) {
    if (!/^([\w-][\w.~-]*)?$/.test(name)) entry.fail("must have a name of letters, digits and - _ . ~");
    if (["rpc", "docs", "openapi.json"].includes(name)) entry.fail("has the name of one of the gateway's routes");
    if (namespaces.has(name)) entry.fail('"" and the cluster outside namespaces are both for the root. Keep one');
    namespaces.set(name, namespaceOf(entry, entry.fields("cluster", "acl")));
  }
  return namespaces.size > 0 ? namespaces : root.fail("needs a cluster, or namespaces");
}

function namespaceOf(holder: Entry, { cluster = holder.fail("needs a cluster"), acl }: Parts): NamespaceConfig {
  const { addrs, auth } = cluster.fields("addrs", "auth");
  const addresses = (addrs?.items() ?? []).map((item) => addressOf(item, auth?.text() || undefined));
  if (addresses.length === 0) cluster.fail('needs addrs, such as ["127.0.0.1:7777"]');
  const rules = new Map<string, Rule>();
  for (const item of acl?.items() ?? []) {
    const {
      tokens = item.fail("needs tokens"),
      access = item.fail("needs access"),
      except,
    } = item.fields("tokens", "access", "except");
    const rule = new Rule(
      access.textAs('"allow" or "disallow"', (word) => (word === "allow" || word === "disallow") && word),
      (except?.items() ?? []).map((name) =>
        name.textAs(
          "one command's name, without a subcommand or wildcard",
          (text) => isPlainName(text) && !/[|*,]/.test(text) && text,
        ),
      ),
    );
    for (const token of tokens.items()) {
      if ((rules.get(token.text()) ?? rule) !== rule) token.fail("also stands in an earlier rule");
      rules.set(token.text(), rule);
    }
  }
  return { addresses, rules };
}

function addressOf(item: Entry, password: string | undefined): Address {
  const text = item.text();
  try {
    return parseAddress(
      text.includes("://") ? text : `redis://${text.replace(/^:/, "127.0.0.1:")}`,
      { password },
      6379,
    );
  } catch {
    return item.fail("must be host:port, or an address such as rediss://host:port");
  }
}
