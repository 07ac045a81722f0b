import Fastify, { type FastifyInstance } from "fastify";
import { launch, tls } from "./launch.js";
import { BODY_LIMIT, perform, ROUTES, typeOf, WORK } from "./work.js";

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

await launch(async () => Number(new URL(await app.listen({ host: "127.0.0.1", port: 0 })).port));
