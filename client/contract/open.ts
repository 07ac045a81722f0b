// Opens the channel of a client that knows its contract. Only such a client loads this folder.

import { describeAll } from "../../contract/describe.js";
import { commandsOf } from "../../contract/tree.js";
import type { RpcError } from "../../protocol/errors.js";
import { codecOf } from "../calls/codec.js";
import { Channel } from "../connections/channel.js";
import type { ClientOptions, ContractOptions, Interceptor } from "../options.js";
import type { Address } from "../resp/address.js";
import { mismatchOf } from "./check.js";
import { knownCommandOf } from "./codecs.js";

export async function openWithContract(
  addresses: Address[],
  options: ClientOptions & ContractOptions,
): Promise<Channel> {
  const commands = commandsOf(options.contract);
  const described = await describeAll(commands);
  // The plain wire is for Tino, which cannot describe itself.
  const check = async (): Promise<RpcError | undefined> =>
    options.multiplex === false ? undefined : mismatchOf(channel, described);
  let checked: Promise<RpcError | undefined> | undefined;
  const checkFirst: Interceptor = async (call, next) => {
    if (!channel.hasConnected) await channel.firstConnection(call);
    checked ??= check().catch((error: unknown) => {
      checked = undefined;
      throw error;
    });
    const mismatch = await checked;
    if (mismatch === undefined) return next(call);
    // The next call asks again, since a deploy may have mended the server.
    checked = undefined;
    throw mismatch;
  };
  const interceptors = options.lazy ? [...(options.interceptors ?? []), checkFirst] : options.interceptors;
  const channel: Channel = new Channel(addresses, { ...options, interceptors });
  for (const [i, [name, spec]] of commands.entries())
    codecOf(channel, name).known = knownCommandOf(spec, described[i], options.validate === true);
  if (options.lazy) {
    channel.openLazily();
    return channel;
  }
  await channel.open();
  const failure = await check().catch((error: RpcError) => error);
  if (failure === undefined) return channel;
  await channel.close(0);
  throw failure;
}
