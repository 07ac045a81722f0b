// The work of a real service, which every peer does: its users, their schema, its handlers and its three middleware.

import { randomUUID } from "node:crypto";
import { z } from "zod";
import { ROLES, USERS, type User } from "./users.js";

export const userSchema = z.object({
  id: z.uuid(),
  name: z.string(),
  email: z.email(),
  role: z.enum(ROLES),
  active: z.boolean(),
  bio: z.string().nullable(),
  logins: z.int(),
  score: z.number(),
  tags: z.array(z.string()),
  createdAt: z.date(),
});

const byId = new Map(USERS.map((user) => [user.id, user]));

export const getUser = async (id: string): Promise<User> => byId.get(id) as User;
export const listUsers = async (): Promise<User[]> => USERS;
export const saveUsers = async (users: readonly unknown[]): Promise<number> => users.length;

export const newRequestId = (): string => randomUUID();

const TENANT = { id: 7, name: "acme" };
export const findTenant = async (): Promise<typeof TENANT> => TENANT;

export const timings = { calls: 0, ms: 0 };
export function noteTime(since: number): void {
  timings.calls++;
  timings.ms += performance.now() - since;
}
