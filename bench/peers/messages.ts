// Values as the protobuf messages of bench.proto, and back. gRPC and Connect share these.

import type { Route } from "../payloads.js";
import type { User } from "../users.js";

// biome-ignore lint/suspicious/noExplicitAny: the messages' types are known only to the .proto file
export type Message = any;

interface Form {
  write(value: Message): Message;
  read(message: Message): unknown;
}

const single: Form = { write: (value) => ({ value }), read: (message) => message.value };
const pair: Form = { write: (value) => value, read: ({ a, b }) => ({ a, b }) };
const order: Form = {
  write: (value) => ({ ...value, note: value.note ?? undefined }),
  read: (message) => ({ ...message, note: message.note ?? null }),
};

const user: Form = {
  write: ({ id, name, email, role, active, bio, logins, score, tags, createdAt }: User) => ({
    id,
    name,
    email,
    role,
    active,
    bio: bio ?? undefined,
    logins,
    score,
    tags,
    createdAt: createdAt.getTime(),
  }),
  read: ({ id, name, email, role, active, bio, logins, score, tags, createdAt }) => ({
    id,
    name,
    email,
    role,
    active,
    bio: bio ?? null,
    logins,
    score,
    tags,
    createdAt: new Date(createdAt),
  }),
};
const users: Form = {
  write: (value) => ({ users: value.map(user.write) }),
  read: (message) => message.users.map(user.read),
};

export const FORMS: Record<Exclude<Route, "any">, { request: Form; reply: Form }> = {
  add: { request: pair, reply: single },
  text: { request: single, reply: single },
  bytes: { request: single, reply: single },
  order: { request: order, reply: order },
  get: { request: single, reply: user },
  list: { request: { write: () => ({}), read: () => undefined }, reply: users },
  save: { request: users, reply: single },
};

export const formsOf = (route: Route): (typeof FORMS)["add"] => FORMS[route as keyof typeof FORMS];
