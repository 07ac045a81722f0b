// What is sent. Every peer gets the same values, and must give the same results.

import { USERS } from "./users.js";

export type EchoRoute = "add" | "text" | "bytes" | "order" | "any";
export type ServiceRoute = "get" | "list" | "save";
export type Route = EchoRoute | ServiceRoute;

export interface Payload {
  name: string;
  route: Route;
  args: unknown[];
  result: unknown;
}

/** respack's command for each route. */
export const COMMANDS: Record<Route, string> = {
  add: "add",
  text: "echo.text",
  bytes: "echo.bytes",
  order: "echo.order",
  any: "echo.any",
  get: "get",
  list: "list",
  save: "save",
};

const GOODS: [title: string, price: number][] = [
  ["Espresso cups, set of 6", 24.9],
  ["Café crème beans 1 kg", 18.5],
  ["Milk frother", 39.99],
  ["抹茶 whisk", 12.25],
  ["Pour-over kettle", 64.5],
  ["Paper filters ☕", 4.75],
  ["Burr grinder", 149.95],
  ["Digital scale", 29.9],
];
const TAGS = [["kitchen", "gift"], ["coffee"], [], ["tea", "import"]];

function orderOf(count: number): unknown {
  const lines = Array.from({ length: count }, (_, i) => {
    const [title, price] = GOODS[i % GOODS.length];
    return { sku: `SKU-${10400 + 37 * i}`, title, quantity: 1 + (i % 3), price, tags: TAGS[i % TAGS.length] };
  });
  return {
    id: 90210417,
    customer: { id: 48213, name: "Zoë Example", email: "zoe@example.com", vip: true },
    lines,
    note: null,
  };
}

const echo = (name: string, route: Route, value: unknown): Payload => ({ name, route, args: [value], result: value });

export const ADD: Payload = { name: "add", route: "add", args: [1, 2], result: 3 };
export const EMOJI: Payload = echo(
  "emoji",
  "text",
  Array.from({ length: 1234 }, (_, i) => String.fromCodePoint(0x1f600 + (i % 80))).join(""),
);
export const ORDER: Payload = echo("order", "order", orderOf(8));

const SIZES: Record<string, number> = { "16B": 16, "1KiB": 1 << 10, "64KiB": 64 << 10, "1MiB": 1 << 20 };

/** About how many bytes of msgpack one line of an order takes. */
const LINE_BYTES = 84;

export const textOf = (size: number): string =>
  "The quick brown fox jumps over the lazy dog. ".repeat(size / 40 + 1).slice(0, size);

export const SIZED: Payload[] = Object.entries(SIZES).flatMap(([label, size]) => [
  echo(`text-${label}`, "text", textOf(size)),
  echo(`bytes-${label}`, "bytes", Buffer.from(Array.from({ length: size }, (_, i) => (i * 167) & 0xff))),
  size < 100
    ? echo(`object-${label}`, "any", { id: 7, name: "Zoe" })
    : echo(`object-${label}`, "order", orderOf(Math.floor(size / LINE_BYTES) - 1)),
]);

export const GET: Payload = { name: "get", route: "get", args: [USERS[0].id], result: USERS[0] };
export const LIST: Payload = { name: "list", route: "list", args: [], result: USERS };
export const SAVE: Payload = { name: "save", route: "save", args: [USERS], result: USERS.length };

/** Go writes a map's keys by the alphabet, and jsonb by their length. */
const byAlphabet = (user: object): object =>
  Object.fromEntries(Object.entries(user).sort(([a], [b]) => (a < b ? -1 : 1)));
export const SAVE_SORTED: Payload = { ...SAVE, name: "save-sorted", args: [USERS.map(byAlphabet)] };

export const isService = ({ route }: Payload): boolean => route === "get" || route === "list" || route === "save";

export const PAYLOADS: Payload[] = [GET, LIST, SAVE, SAVE_SORTED, ADD, EMOJI, ORDER, ...SIZED];
