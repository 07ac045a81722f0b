import { once } from "node:events";
import {
  Server,
  ServerCredentials,
  type ServerUnaryCall,
  type ServerWritableStream,
  type sendUnaryData,
} from "@grpc/grpc-js";
import { Bench, GRPC_OPTIONS } from "./grpc-service.js";
import { launch } from "./launch.js";
import { FORMS, type Message } from "./messages.js";
import { behindMiddleware, SERVICE, SERVICE_ROUTES } from "./service-work.js";
import { perform, WORK } from "./work.js";

type Unary = (call: ServerUnaryCall<Message, unknown>, done: sendUnaryData<unknown>) => void;

const echoes = (["add", "text", "bytes", "order"] as const).map((route): [string, Unary] => {
  const { request, reply } = FORMS[route];
  return [route, (call, done) => done(null, reply.write(perform(WORK[route], request.read(call.request))))];
});
const service = SERVICE_ROUTES.map((route): [string, Unary] => {
  const { request, reply } = FORMS[route];
  const run = behindMiddleware(SERVICE[route]);
  return [
    route,
    (call, done) => void run(request.read(call.request)).then((result) => done(null, reply.write(result))),
  ];
});

const server = new Server(GRPC_OPTIONS);
server.addService(Bench.service, {
  ...Object.fromEntries([...echoes, ...service]),
  async range(call: ServerWritableStream<{ value: number }, unknown>) {
    for (let i = 0; i < call.request.value; i++)
      if (!call.write({ value: WORK.add.output.parse(i) })) await once(call, "drain");
    call.end();
  },
});

await launch(
  () =>
    new Promise((resolve) =>
      server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_, port) => resolve(port)),
    ),
);
