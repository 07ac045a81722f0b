// The namespaces as they are configured now. Nothing keeps a rule: whoever needs one asks here, so a change applies at once.

import type { Rule } from "./acl.js";
import type { NamespaceConfig } from "./config/config.js";
import { Cluster } from "./upstream/servers.js";
import { SharedLinks } from "./upstream/shared-connections.js";

export interface Namespace {
  cluster: Cluster;
  links: SharedLinks;
  rules: ReadonlyMap<string, Rule>;
}

export interface Caller {
  namespace: string;
  token: string;
}

export class Namespaces {
  /** Called after each change, by which open WebSockets and streams are judged again. */
  readonly watchers: Set<() => void> = new Set();
  private byName: Map<string, Namespace> = new Map();

  get(name: string): Namespace | undefined {
    return this.byName.get(name);
  }

  ruleOf({ namespace, token }: Caller): Rule | undefined {
    return this.byName.get(namespace)?.rules.get(token);
  }

  update(configs: ReadonlyMap<string, NamespaceConfig>): void {
    const before = this.byName;
    this.byName = new Map();
    for (const [name, { addresses, rules }] of configs) {
      const old = before.get(name);
      if (old !== undefined && JSON.stringify(old.cluster.addresses) === JSON.stringify(addresses)) {
        this.byName.set(name, { ...old, rules });
        before.delete(name);
      } else {
        const cluster = new Cluster(addresses);
        this.byName.set(name, { cluster, links: new SharedLinks(cluster), rules });
      }
    }
    for (const { links } of before.values()) links.retire();
    for (const watcher of [...this.watchers]) watcher();
  }
}
