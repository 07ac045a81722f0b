// Takes a request through the checks that all routes share, and to its route.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { contractOf } from "../../protocol/contract/contract.js";
import { printable } from "../../protocol/errors.js";
import { wireName } from "../../protocol/resp/request.js";
import type { Config } from "../config/config.js";
import { asFailure, badRequest, Failure, overloaded, UNKNOWN_TOKEN } from "../failure.js";
import type { Capacity } from "../limits.js";
import type { Namespace, Namespaces, Principal } from "../namespaces.js";
import { answerDocs, DOCS_PATHS } from "../routes/docs-page.js";
import { openApiOf } from "../routes/openapi.js";
import { answerInResp } from "../routes/resp.js";
import { answerCall } from "../routes/rpc.js";
import { refuseUpgrade, WebSockets } from "../routes/websocket.js";
import { credentialsOf } from "./credentials.js";
import { HttpExchange, JSON_TYPE, RESP_TYPE } from "./exchange.js";
import { checkSite, isFromTrustedSite } from "./site-check.js";

interface Target extends Principal {
  /** What follows the namespace. */
  path: string;
  query: string;
}

const ALLOWED_HEADERS = [
  "authorization",
  "content-type",
  "traceparent",
  "tracestate",
  "baggage",
  "last-event-id",
  "cache-control",
  "idempotency-key",
];

/** Percent-encoding stands for bytes, which need not be UTF-8. */
function unescaped(text: string): Buffer {
  const bytes = text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return Buffer.from(bytes, "latin1");
}

function parameter(query: string, name: string): Buffer | undefined {
  const pair = query === "" ? undefined : query.split("&").find((each) => each.startsWith(`${name}=`));
  return pair === undefined ? undefined : unescaped(pair.slice(name.length + 1).replaceAll("+", " "));
}

export class Router {
  readonly websockets: WebSockets;

  constructor(
    public config: Config,
    private readonly namespaces: Namespaces,
    private readonly capacity: Capacity,
    private readonly onFault: (error: unknown) => void,
  ) {
    this.websockets = new WebSockets(namespaces, capacity, onFault);
  }

  request(request: IncomingMessage, response: ServerResponse): void {
    const exchange = new HttpExchange(request, response, this.capacity, this.onFault);
    try {
      const target = this.targetOf(request);
      // A load balancer's check may name any host, and learns nothing from this.
      if (target.path === "/healthz") {
        requireMethod(exchange, "GET", "HEAD");
        exchange.send(200, RESP_TYPE, "ok\n");
        return;
      }
      if (target.path !== "/") exchange.type = JSON_TYPE;
      const origin = checkSite(request, this.config);
      if (origin !== undefined) exchange.headers.push("access-control-allow-origin", origin, "vary", "origin");
      if (
        origin !== undefined &&
        this.config.forwardHeaders.includes("cookie") &&
        isFromTrustedSite(request, this.config)
      )
        exchange.headers.push("access-control-allow-credentials", "true");
      const { maxConnections } = this.capacity.limits;
      if (this.capacity.exchanges.size > maxConnections)
        throw overloaded(`${maxConnections} requests are in flight (--max-connections)`);
      if (request.method === "OPTIONS") this.preflight(exchange);
      else this.route(exchange, target);
    } catch (error) {
      exchange.fail(error);
    }
  }

  async upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    try {
      const target = this.targetOf(request);
      checkSite(request, this.config);
      if (target.path !== "/") throw this.notFound(target);
      this.admit(target);
      await this.websockets.accept(request, socket, head, target);
    } catch (error) {
      if (asFailure(error) === undefined) this.onFault(error);
      refuseUpgrade(socket, asFailure(error) ?? badRequest("the WebSocket cannot be opened"));
    }
  }

  private targetOf(request: IncomingMessage): Target {
    const { url = "" } = request;
    const mark = url.indexOf("?");
    const whole = mark < 0 ? url : url.slice(0, mark);
    const query = mark < 0 ? "" : url.slice(mark + 1);
    const slash = whole.indexOf("/", 1);
    const first = slash < 0 ? whole.slice(1) : whole.slice(1, slash);
    const named = first !== "" && this.namespaces.get(first) !== undefined;
    const path = named ? whole.slice(first.length + 1) || "/" : whole;
    const namespace = named ? first : "";
    const isToken = (token: string): boolean => this.namespaces.ruleOf({ namespace, token }) !== undefined;
    const { token, options } = credentialsOf(request, parameter(query, "token")?.toString(), this.config, isToken);
    return { namespace, token, options, path, query };
  }

  private notFound({ path }: Target): Failure {
    return new Failure(404, "NO_ROUTE", `there is no route or namespace at ${printable(path)}`);
  }

  private admit(target: Target): void {
    if (this.namespaces.get(target.namespace) === undefined) throw this.notFound(target);
    if (this.namespaces.ruleOf(target) === undefined) throw UNKNOWN_TOKEN;
  }

  private preflight(exchange: HttpExchange): void {
    exchange.headers.push("access-control-allow-methods", "GET, POST", "access-control-max-age", "600");
    const headers = new Set([...ALLOWED_HEADERS, ...this.config.forwardHeaders]);
    exchange.headers.push("access-control-allow-headers", [...headers].join(", "));
    exchange.send(204, RESP_TYPE, "");
  }

  private route(exchange: HttpExchange, target: Target): void {
    const { namespaces } = this;
    const { path } = target;
    if (path.startsWith("/rpc/")) {
      this.admit(target);
      if (exchange.request.method !== "GET") requireMethod(exchange, "POST");
      const name = path.includes("%") ? unescaped(path.slice(5)).toString() : path.slice(5);
      if (exchange.request.method === "GET")
        answerCall(exchange, namespaces, target, name, new URLSearchParams(target.query));
      else exchange.readBody((body) => answerCall(exchange, namespaces, target, name, body));
    } else if (path === "/") {
      this.admit(target);
      requireMethod(exchange, "GET", "POST", "PUT");
      const answer = (input: Buffer): void =>
        void answerInResp(exchange, namespaces, target, input).catch(exchange.fail);
      const cmd = parameter(target.query, "cmd");
      if (cmd === undefined || cmd.length === 0) exchange.readBody(answer);
      else answer(cmd);
    } else if (path === "/openapi.json") {
      this.admit(target);
      requireMethod(exchange, "GET");
      this.describe(exchange, target).catch(exchange.fail);
    } else if (DOCS_PATHS.includes(path) && namespaces.get(target.namespace) !== undefined) {
      // The page is the same for every app, and asks for a token when it needs one.
      requireMethod(exchange, "GET");
      answerDocs(exchange, path);
    } else throw this.notFound(target);
  }

  private async describe(exchange: HttpExchange, principal: Principal): Promise<void> {
    const { typed, rules } = this.namespaces.get(principal.namespace) as Namespace;
    const described = typed.known ?? (await typed.describe());
    const commands = [...described.commands.values()].filter(({ name }) =>
      rules.get(principal.token)?.permits(wireName(name)),
    );
    exchange.send(
      200,
      JSON_TYPE,
      JSON.stringify(openApiOf(contractOf({ ...described.app, commands }), principal.namespace, rules.has(""))),
    );
  }
}

function requireMethod(exchange: HttpExchange, ...methods: string[]): void {
  if (methods.includes(exchange.request.method ?? "")) return;
  exchange.headers.push("allow", methods.join(", "));
  throw new Failure(405, "BAD_REQUEST", `this route takes ${methods.join(" or ")}`);
}
