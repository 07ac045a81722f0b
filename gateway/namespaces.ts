// The namespaces as they are configured now. Other code looks a rule up here each time, so that a change applies at
// once.

import type { RpcCallOptions } from "../protocol/rpc.js";
import type { Rule } from "./acl.js";
import type { NamespaceConfig } from "./config/config.js";
import { Servers } from "./upstream/servers.js";
import { TypedUpstream } from "./upstream/typed-upstream.js";

export interface Namespace {
  servers: Servers;
  typed: TypedUpstream;
  rules: ReadonlyMap<string, Rule>;
}

export interface Principal {
  namespace: string;
  token: string;
  /** What the request's headers add to its calls, if anything: the metadata that `forwardHeaders` lists, and a trace. */
  options: RpcCallOptions | undefined;
}

export class Namespaces {
  /** Called after each change. Open WebSockets and streams use this to check their permissions again. */
  readonly watchers: Set<() => void> = new Set();
  private byName: Map<string, Namespace> = new Map();

  get(name: string): Namespace | undefined {
    return this.byName.get(name);
  }

  ruleOf({ namespace, token }: Pick<Principal, "namespace" | "token">): Rule | undefined {
    return this.byName.get(namespace)?.rules.get(token);
  }

  update(configs: ReadonlyMap<string, NamespaceConfig>): void {
    const before = this.byName;
    this.byName = new Map();
    for (const [name, { addresses, rules }] of configs) {
      const old = before.get(name);
      if (old !== undefined && JSON.stringify(old.servers.addresses) === JSON.stringify(addresses)) {
        this.byName.set(name, { ...old, rules });
        before.delete(name);
      } else {
        const servers = new Servers(addresses);
        this.byName.set(name, { servers, typed: new TypedUpstream(servers), rules });
      }
    }
    for (const { typed } of before.values()) typed.retire();
    for (const watcher of [...this.watchers]) watcher();
  }
}
