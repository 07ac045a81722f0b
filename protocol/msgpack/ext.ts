/** A msgpack extension value other than a timestamp. It is carried as it came. */
export class Ext {
  /** From -128 to 127. */
  readonly type: number;
  /** The value's bytes, which are not interpreted. */
  readonly data: Uint8Array;
  // Without this, any object with a numeric `type` and bytes as `data` would pass for an Ext in the types of results.
  declare private readonly nominal: never;

  constructor(type: number, data: Uint8Array) {
    if (!Number.isInteger(type) || type < -128 || type > 127 || type === -1) {
      throw new RangeError("An Ext's type is an integer from -128 to 127, other than -1 (timestamps are Dates).");
    }
    this.type = type;
    this.data = data;
  }
}
