// GET /variant?visitor=ID says what to show; POST /conversion?visitor=ID reports a conversion.

import { createServer } from "node:http";

import { connect } from "./allocator.js";

const { env } = process;
const PROGRAM_ID = env.PROGRAM_ID ?? "shop-button";
const DEFAULT = { button: "Add to basket" };

const allocator = connect(env.ALLOCATOR_SERVER ?? "127.0.0.1:50051", {
  apiKey: env.ALLOCATOR_API_KEY,
  timeoutMs: 1000 * Number(env.ALLOCATOR_TIMEOUT ?? 0.25),
});

const routes = new Map([
  ["GET /variant", (visitor) => allocator.assign(PROGRAM_ID, visitor, DEFAULT)],
  ["POST /conversion", async (visitor) => ({ result: await allocator.report(PROGRAM_ID, visitor, 1) })],
]);

async function answer(request) {
  const [path, query] = request.url.split("?", 2);
  const route = routes.get(`${request.method} ${path}`);
  const visitor = new URLSearchParams(query).get("visitor");
  if (!route) return [404, { error: `the routes are ${[...routes.keys()].join(" and ")}` }];
  if (!visitor) return [400, { error: "add ?visitor=ID" }];
  try {
    return [200, await route(visitor)];
  } catch (error) {
    return [502, { error: error.message }];
  }
}

const server = createServer(async (request, response) => {
  const [status, body] = await answer(request);
  response.writeHead(status, { "Content-Type": "application/json", "Cache-Control": "no-store" });
  response.end(JSON.stringify(body) + "\n");
});

server.listen(Number(env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(`listening on http://127.0.0.1:${server.address().port}`);
});
