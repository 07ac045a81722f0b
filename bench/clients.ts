// Each framework's own client, as a program would use it. Where the wire has no dates, the caller makes them.

import { Agent } from "node:http";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { credentials } from "@grpc/grpc-js";
import { createORPCClient } from "@orpc/client";
import { RPCLink } from "@orpc/client/fetch";
import { createTRPCUntypedClient, httpBatchLink } from "@trpc/client";
import { Redis } from "ioredis";
import * as ownClient from "respack/client";
import { Pool } from "undici";
import { inputOf, restCall } from "./http-wires.js";
import { COMMANDS, isService, type Payload } from "./payloads.js";
import { connectService } from "./peers/connect-service.js";
import { Bench, GRPC_OPTIONS } from "./peers/grpc-service.js";
import { formsOf, type Message } from "./peers/messages.js";
import type { Peer, Target } from "./servers.js";
import { withDates } from "./users.js";
import { packr } from "./wires.js";

/** One client's way to make the call. */
export interface Caller {
  call(): Promise<unknown>;
  close(): unknown;
}

export type Server = Pick<Target, "port" | "url">;

export type OpenCaller = (target: Server, payload: Payload) => Promise<Caller>;

const originOf = ({ port }: Server): string => `http://127.0.0.1:${port}`;

const datedFor = (payload: Payload, result: unknown): unknown => (isService(payload) ? withDates(result) : result);

export const callerWith =
  ({ connect, close }: typeof ownClient): OpenCaller =>
  async (target, { route, args }) => {
    const client = await connect(target.url);
    const method = client[COMMANDS[route]];
    return { call: () => method(...args), close: () => close(client) };
  };

export const ownCaller: OpenCaller = callerWith(ownClient);

/** With `autoPipelining`, calls of one tick share a write, which is ioredis at its best when many are in flight. */
export const ioredisCaller =
  (autoPipelining: boolean): OpenCaller =>
  async (target, { route, args }) => {
    const redis = new Redis(target.url, {
      lazyConnect: true,
      enableAutoPipelining: autoPipelining,
      maxRetriesPerRequest: 0,
    });
    await redis.connect();
    const call = async (): Promise<unknown> =>
      packr.unpack((await redis.callBuffer(COMMANDS[route], ...args.map((arg) => packr.pack(arg)))) as Buffer);
    return { call, close: () => redis.disconnect() };
  };

export const grpcClient = (target: Server): InstanceType<typeof Bench> =>
  new Bench(`127.0.0.1:${target.port}`, credentials.createInsecure(), GRPC_OPTIONS);

export const grpcCaller: OpenCaller = async (target, payload) => {
  const client = grpcClient(target);
  const { request, reply } = formsOf(payload.route);
  const call = (): Promise<unknown> =>
    new Promise((resolve, reject) => {
      client[payload.route](request.write(inputOf(payload)), (error: Error | null, message: Message) =>
        error ? reject(error) : resolve(reply.read(message)),
      );
    });
  return { call, close: () => client.close() };
};

/** A REST server has no client of its own. undici is the quickest in common use, and `dispatch` is its quickest way to call. */
const undiciCaller: OpenCaller = async (target, payload) => {
  const pool = new Pool(originOf(target), { keepAliveTimeout: 600_000 });
  const { path, body } = restCall(payload);
  const isBytes = payload.route === "bytes";
  const exchange = (resolve: (reply: Buffer) => void, reject: (error: Error) => void): void => {
    const chunks: Buffer[] = [];
    const sent = body && {
      method: "POST" as const,
      headers: { "content-type": body.type },
      body: isBytes ? body.bytes : JSON.stringify(inputOf(payload)),
    };
    pool.dispatch(
      { path, method: "GET", ...sent },
      {
        onConnect() {},
        onHeaders: () => true,
        onData: (chunk) => chunks.push(chunk) > 0,
        onComplete: () => resolve(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)),
        onError: reject,
      },
    );
  };
  const call = async (): Promise<unknown> => {
    const reply = await new Promise(exchange);
    return isBytes ? reply : datedFor(payload, JSON.parse(reply.toString()));
  };
  return { call, close: () => pool.destroy() };
};

/** The calls of one tick share a request. */
const trpcCaller: OpenCaller = async (target, payload) => {
  const client = createTRPCUntypedClient({ links: [httpBatchLink({ url: originOf(target) })] });
  const kind = payload.route === "get" || payload.route === "list" ? "query" : "mutation";
  return { call: async () => datedFor(payload, await client[kind](payload.route, inputOf(payload))), close() {} };
};

const orpcCaller: OpenCaller = async (target, payload) => {
  const client: Message = createORPCClient(new RPCLink({ url: originOf(target) }));
  return { call: () => client[payload.route](inputOf(payload)), close() {} };
};

const connectCaller: OpenCaller = async (target, payload) => {
  const agent = new Agent({ keepAlive: true });
  const transport = createConnectTransport({
    baseUrl: originOf(target),
    httpVersion: "1.1",
    acceptCompression: [],
    nodeOptions: { agent },
  });
  const client: Message = createClient(connectService(), transport);
  const { request, reply } = formsOf(payload.route);
  return {
    call: async () => reply.read(await client[payload.route](request.write(inputOf(payload)))),
    close: () => agent.destroy(),
  };
};

export const OWN_CLIENTS: Partial<Record<Peer, OpenCaller>> = {
  respack: ownCaller,
  fastify: undiciCaller,
  express: undiciCaller,
  uws: undiciCaller,
  http: undiciCaller,
  trpc: trpcCaller,
  orpc: orpcCaller,
  connect: connectCaller,
  grpc: grpcCaller,
};
