// respack: define an app, and serve it.
// biome-ignore-all assist/source/organizeImports: docs/surface.txt lists the exports in this order, and may only gain.

/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

export { RpcError } from "./protocol/errors.js";
export { Ext } from "./protocol/msgpack/ext.js";
export type { RespInput } from "./protocol/resp/value.js";
export type { App } from "./server/define/app.js";
export type { AppHooks, ChannelAction, ConnectionContext, Credentials } from "./server/define/hooks.js";
export { defineApp } from "./server/define/app.js";
export type { HookContext } from "./server/define/context.js";
export { type Command, type CommandBuilder, command } from "./contract/command.js";
export {
  type ConnectionInfo,
  type Context,
  type Metadata,
  type Middleware,
  middleware,
  type Next,
  type Passed,
  type Publish,
  type ThreadContext,
} from "./server/define/context.js";
export type { Logger } from "./server/define/log.js";
export { passwordMatches } from "./server/define/passwords.js";
export type { RawArguments } from "./server/define/raw-arguments.js";
export { OK, type RawCommand, type RawCommandBuilder, rawCommand } from "./server/define/raw-command.js";
export type { ServeOptions } from "./server/settings/settings.js";
export type { ServerCallEvent } from "./server/define/tracing.js";
export type { Server } from "./workers/running-server.js";
export { serve } from "./workers/serve.js";
export { channel, type Messages, type PublishValue, type TypedChannel } from "./server/define/channel.js";
export type { CommandMeta } from "./server/define/context.js";
export type { ErrorInfo } from "./server/define/hooks.js";
export type { ChildLogger } from "./server/define/log.js";
export { type Plugin, plugin } from "./server/define/plugin.js";
export { type Ran, transactional } from "./server/define/transactional.js";
export { implement } from "./server/define/implement.js";
