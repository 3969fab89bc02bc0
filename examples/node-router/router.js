// GET /variant?visitor=ID says what to show; POST /conversion?visitor=ID reports a conversion.

import { createServer } from "node:http";

import { Client } from "experiment-allocator-client";

const { env } = process;
const PROGRAM_ID = env.PROGRAM_ID ?? "shop-button";
const DEFAULT = { button: "Add to basket" };

const allocator = new Client(env.ALLOCATOR_URL, {
  apiKey: env.ALLOCATOR_API_KEY,
  timeoutMs: 1000 * Number(env.ALLOCATOR_TIMEOUT ?? 0.25),
});

async function variant(visitor) {
  const shown = await allocator.assign(PROGRAM_ID, visitor, { default: DEFAULT });
  return [200, { payload: shown.payload, reason: shown.reason, candidateId: shown.candidateId }];
}

function conversion(visitor) {
  allocator.report(PROGRAM_ID, visitor);
  return [202, { accepted: true }];
}

const routes = new Map([
  ["GET /variant", variant],
  ["POST /conversion", conversion],
]);

function answer(request) {
  const [path, query] = request.url.split("?", 2);
  const route = routes.get(`${request.method} ${path}`);
  const visitor = new URLSearchParams(query).get("visitor");
  if (!route) return [404, { error: `the routes are ${[...routes.keys()].join(" and ")}` }];
  if (!visitor) return [400, { error: "add ?visitor=ID" }];
  return route(visitor);
}

const server = createServer(async (request, response) => {
  const [status, body] = await answer(request);
  response.writeHead(status, { "Content-Type": "application/json", "Cache-Control": "no-store" });
  response.end(`${JSON.stringify(body)}\n`);
});

server.listen(Number(env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(`listening on http://127.0.0.1:${server.address().port}`);
});

// A signal would otherwise end the process at once, with outcomes still buffered.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => server.close(() => allocator.close()));
}
