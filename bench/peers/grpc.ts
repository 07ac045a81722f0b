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
import { perform, WORK } from "./work.js";

type Message = Record<string, unknown>;

const unary =
  (run: (request: Message) => unknown) =>
  (call: ServerUnaryCall<Message, unknown>, done: sendUnaryData<unknown>): void =>
    done(null, run(call.request));

const server = new Server(GRPC_OPTIONS);
server.addService(Bench.service, {
  add: unary((pair) => ({ value: perform(WORK.add, pair) })),
  text: unary(({ value }) => ({ value: perform(WORK.text, value) })),
  bytes: unary(({ value }) => ({ value: perform(WORK.bytes, value) })),
  order: unary((order) => perform(WORK.order, { note: null, ...order })),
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
