// RouterService for Node, loaded from the .proto files at start-up. No code is generated.

import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const definition = protoLoader.loadSync("allocator/v1/router_service.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  enums: String,
  defaults: true,
  oneofs: true,
});
const { RouterService } = grpc.loadPackageDefinition(definition).allocator.v1;

const { UNAVAILABLE, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED } = grpc.status;
const RETRIED = [UNAVAILABLE, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED];
const REPORT_TRIES = 4;

export function connect(address, { apiKey, timeoutMs }) {
  const stub = new RouterService(address, grpc.credentials.createInsecure(), {
    // gRPC's own backoff grows to two minutes, long after a restarted server is back.
    "grpc.max_reconnect_backoff_ms": 1000,
  });
  const metadata = new grpc.Metadata();
  if (apiKey) metadata.set("authorization", `Bearer ${apiKey.trim()}`);

  const call = (method, request) =>
    promisify(stub[method]).call(stub, request, metadata, { deadline: Date.now() + timeoutMs });

  return {
    // What to show. A page must render without the service, so a failure gives `fallback`.
    async assign(programId, visitorId, fallback) {
      try {
        const { assignment } = await call("assign", { programId, visitorId });
        return {
          payload: plainValue(assignment.payload) ?? fallback,
          reason: assignment.reason.replace("ASSIGNMENT_REASON_", "").toLowerCase(),
          candidateId: assignment.candidateId,
        };
      } catch (error) {
        console.warn(`assign fell back to the default: ${error.message}`);
        return { payload: fallback, reason: "fallback", candidateId: "" };
      }
    },

    // The outcome's result, such as "recorded". The service counts a repeated report once.
    async report(programId, visitorId, value) {
      const request = { programId, outcome: { visitorId, value } };
      for (let tries = 1; ; tries++) {
        try {
          const { result } = await call("reportOutcome", request);
          return result.replace("OUTCOME_RESULT_", "").toLowerCase();
        } catch (error) {
          if (tries === REPORT_TRIES || !RETRIED.includes(error.code)) throw error;
          await sleep(50 * 2 ** tries);
        }
      }
    },
  };
}

// A google.protobuf.Value as JSON.parse would give it.
function plainValue(value) {
  switch (value?.kind) {
    case "structValue":
      return Object.fromEntries(
        Object.entries(value.structValue.fields).map(([key, item]) => [key, plainValue(item)]),
      );
    case "listValue":
      return value.listValue.values.map(plainValue);
    case "numberValue":
    case "stringValue":
    case "boolValue":
      return value[value.kind];
    default:
      return null;
  }
}
