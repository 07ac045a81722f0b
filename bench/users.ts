// The service's fifty users, which are the same in every process.

import { createHash } from "node:crypto";

export const ROLES = ["admin", "editor", "viewer"] as const;

export interface User {
  id: string;
  name: string;
  email: string;
  role: (typeof ROLES)[number];
  active: boolean;
  bio: string | null;
  logins: number;
  score: number;
  tags: string[];
  createdAt: Date;
}

const NAMES = [
  "Zoë Example",
  "Sample Person",
  "José Ejemplo",
  "山田 太郎",
  "Test Account",
  "Иван Примеров",
  "Jörg Beispiel",
];
const BIOS = [
  "Writes the release notes, and answers most of the questions about billing.",
  null,
  "Looks after the build and its caches.",
];
const TAGS = [["beta", "staff"], ["trial"], ["billing", "eu", "priority"], ["staff", "on-call"]];

function uuidOf(seed: number): string {
  const hex = createHash("sha256").update(String(seed)).digest("hex");
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}

/** A copy has flat strings of its own, as rows from a database do. */
export const USERS: User[] = structuredClone(
  Array.from({ length: 50 }, (_, i) => ({
    id: uuidOf(i),
    name: NAMES[i % NAMES.length],
    email: `person.${1000 + 37 * i}@example.com`,
    role: ROLES[i % ROLES.length],
    active: i % 5 !== 4,
    bio: BIOS[i % BIOS.length],
    logins: 140 + 331 * i,
    score: (4131 + 970 * i) / 100,
    tags: [...TAGS[i % TAGS.length]],
    createdAt: new Date(1_700_000_000_123 + 86_401_010 * i),
  })),
);

/** Gives the users in a value from JSON their dates back. */
export function withDates<T>(value: T): T {
  for (const user of (Array.isArray(value) ? value : [value]) as User[])
    if (typeof user === "object") user.createdAt = new Date(user.createdAt);
  return value;
}
