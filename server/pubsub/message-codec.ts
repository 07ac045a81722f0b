// The messages of a channel that has a schema. They travel as msgpack, and are read as a command's argument is.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import { printable } from "../../protocol/errors.js";
import { Decoder } from "../../protocol/msgpack/decode.js";
import { encode } from "../../protocol/msgpack/encode.js";
import type { Schema } from "../../schemas/standard.js";
import type { TypedChannel } from "../define/channel.js";
import { accepted } from "../routes/results.js";
import type { Settings } from "../settings/settings.js";
import { type Parameter, parameterOf } from "../validation/parameter.js";

export class MessageCodec {
  private readonly parameters: WeakMap<Schema, Promise<Parameter>> = new WeakMap();
  private readonly decoder: Decoder = new Decoder();

  constructor(
    private readonly settings: Settings,
    private readonly appPath: string | undefined,
  ) {}

  private parameterOf({ schema }: TypedChannel): Promise<Parameter> {
    const { appPath, settings } = this;
    const known =
      this.parameters.get(schema) ?? parameterOf("message", schema, false, { appPath, maxMemory: settings.maxMemory });
    this.parameters.set(schema, known);
    return known;
  }

  async write(channel: TypedChannel, value: unknown): Promise<Buffer> {
    const { validator } = await this.parameterOf(channel);
    return asBuffer(encode(accepted(await validator.validate(value), `the message on ${printable(channel.name)}`)));
  }

  async read(channel: TypedChannel, bytes: Buffer): Promise<unknown> {
    const { validator, convert, read } = await this.parameterOf(channel);
    const { decoder, settings } = this;
    decoder.budget = settings.maxValues;
    decoder.heavy = 0;
    decoder.slack = settings.maxValues;
    const value = decoder.read(bytes, 0, bytes.length, settings.maxDepth, read);
    return accepted(
      await validator.validate(convert === undefined ? value : convert(value)),
      `the message on ${printable(channel.name)}`,
    );
  }
}
