// What kind of value something is, whichever realm made it. Jest runs tests in a realm of their own, where `instanceof` fails
// for what Node's own modules give. The quick test comes first, since asking Node takes a call into C++.

import { types } from "node:util";

const isForeign = (value: unknown): boolean => typeof value === "object" && !(value instanceof Object);

export const isBytes = (value: unknown): value is Uint8Array =>
  value instanceof Uint8Array || (ArrayBuffer.isView(value) && types.isUint8Array(value));
export const isDate = (value: unknown): value is Date =>
  value instanceof Date || (isForeign(value) && types.isDate(value));
export const isSet = <T>(value: unknown): value is Set<T> =>
  value instanceof Set || (isForeign(value) && types.isSet(value));
export const isMap = <K, V>(value: unknown): value is Map<K, V> =>
  value instanceof Map || (isForeign(value) && types.isMap(value));
export const isError = (value: unknown): value is Error => value instanceof Error || types.isNativeError(value);

/** Whether an object is no instance of a class. */
export function isPlainObject(value: object): boolean {
  const prototype = Object.getPrototypeOf(value);
  return (
    prototype === null ||
    prototype === Object.prototype ||
    (isForeign(value) && Object.getPrototypeOf(prototype) === null)
  );
}
