import Fastify, { type FastifyInstance } from "fastify";
import { findTenant, getUser, listUsers, newRequestId, noteTime, saveUsers } from "../service.js";
import { ROLES } from "../users.js";
import { launch, tls } from "./launch.js";
import { BODY_LIMIT, perform, ROUTES, typeOf, WORK } from "./work.js";

declare module "fastify" {
  interface FastifyRequest {
    requestId: string;
    tenant: unknown;
    since: number;
  }
}

const app = Fastify({ bodyLimit: BODY_LIMIT, logger: false, ...(tls && { https: tls }) }) as FastifyInstance;
app.addContentTypeParser(typeOf("bytes"), { parseAs: "buffer" }, (_request, body, done) => done(null, body));

// A token with each request is what HTTP has in place of a login.
const { DEMO_PASSWORD } = process.env;
if (DEMO_PASSWORD) {
  const expected = `Bearer ${DEMO_PASSWORD}`;
  app.addHook("onRequest", (request, _reply, done) =>
    done(request.headers.authorization === expected ? undefined : new Error("refused")),
  );
}

for (const route of ROUTES) {
  app.post(`/${route}`, (request, reply) => {
    const result = perform(WORK[route], request.body);
    reply.type(typeOf(route)).send(route === "bytes" ? result : JSON.stringify(result));
  });
}

const text = { type: "string" };
const properties = {
  id: { ...text, format: "uuid" },
  name: text,
  email: { ...text, format: "email" },
  role: { ...text, enum: ROLES },
  active: { type: "boolean" },
  bio: { type: ["string", "null"] },
  logins: { type: "integer" },
  score: { type: "number" },
  tags: { type: "array", items: text },
  createdAt: { ...text, format: "date-time" },
};
const user = { type: "object", properties, required: Object.keys(properties), additionalProperties: false };
const users = { type: "array", items: user };

// The hooks hold for this plugin's routes alone. ajv checks the input, and fast-json-stringify writes the output.
app.register(async (service) => {
  service.decorateRequest("requestId", "").decorateRequest("tenant", null).decorateRequest("since", 0);
  service.addHook("onRequest", (request, _reply, done) => {
    request.requestId = newRequestId();
    done();
  });
  service.addHook("preHandler", async (request) => {
    request.tenant = await findTenant();
    request.since = performance.now();
  });
  service.addHook("onSend", (request, _reply, _payload, done) => {
    noteTime(request.since);
    done();
  });
  const params = { type: "object", properties: { id: properties.id } };
  service.get<{ Params: { id: string } }>("/get/:id", { schema: { params, response: { 200: user } } }, (request) =>
    getUser(request.params.id),
  );
  service.get("/list", { schema: { response: { 200: users } } }, listUsers);
  service.post<{ Body: unknown[] }>(
    "/save",
    { schema: { body: users, response: { 200: properties.logins } } },
    (request) => saveUsers(request.body),
  );
});

await launch(async () => Number(new URL(await app.listen({ host: "127.0.0.1", port: 0 })).port));
