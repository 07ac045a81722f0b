// respack/testing: a running app and its client, in one line.

/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

import { close, connect } from "../client/client.js";
import type { ClientOptions } from "../client/options.js";
import type { Client } from "../client/types.js";
import { SetupError } from "../protocol/errors.js";
import type { App } from "../server/define/app.js";
import type { ServeOptions } from "../server/settings/settings.js";
import type { Server } from "../workers/running-server.js";
import { serveWith } from "../workers/serve.js";

export { type FakeMethods, fakeClient } from "./fake-client.js";

/** The client's options, such as `password`, and the server's under `server`. */
export interface TestOptions extends ClientOptions {
  /** As for `serve()`. */
  server?: ServeOptions;
  /** Becomes `ctx.resources`, and no `startup` runs, of the app or of a plugin. The other hooks do, `shutdown` included. */
  resources?: unknown;
}

/** A running app. Dispose of it with `await using`, or call `close()`. */
export interface TestApp<Api> extends AsyncDisposable {
  /** A client that is connected to it. */
  readonly client: Client<Api>;
  /** The server, with its `url`. */
  readonly server: Server;
  /** Opens a further client, such as one with another login. It is closed with the rest. */
  connect(options?: ClientOptions): Promise<Client<Api>>;
  /** Closes every client, and then the server. */
  close(): Promise<void>;
}

/**
 * Serves an app in this process, on a free loopback port, and connects a client: `await using t = await testApp(app)`.
 * The server keeps no log, and tells the cause of an `UNEXPECTED_ERROR`.
 */
export async function testApp<Api extends App>(
  app: Api | string | URL,
  options: TestOptions = {},
): Promise<TestApp<Api>> {
  const { server: serverOptions, resources, ...clientOptions } = options;
  const defaults = {
    host: "127.0.0.1",
    port: 0,
    workers: 0,
    metrics: false,
    logLevel: "silent",
    exposeErrors: true,
  } as const;
  if (resources !== undefined && serverOptions?.workers)
    throw new SetupError("Resources cannot be handed to another process. Leave `workers` out.");
  const standIns = resources === undefined ? undefined : { resources };
  const server = await serveWith(app, { ...defaults, ...serverOptions }, standIns);
  const clients: AsyncDisposable[] = [];
  const connectClient = async (given?: ClientOptions): Promise<Client<Api>> => {
    const client = await connect<Api>(server.url, given);
    clients.push(client);
    return client;
  };
  const closeAll = async (): Promise<void> => {
    await Promise.all(clients.map((client) => close(client, { timeout: 0 })));
    await server.close();
  };
  try {
    return {
      client: await connectClient(clientOptions),
      server,
      connect: connectClient,
      close: closeAll,
      [Symbol.asyncDispose]: closeAll,
    };
  } catch (error) {
    await closeAll();
    throw error;
  }
}
