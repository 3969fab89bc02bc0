// The client behind the interface of the shared scenarios, in whatever runtime loads this file.
// tests/client/drivers.py sends it commands as JSON.

import { Client } from "../dist/index.js";

let client;
let drops;

const commands = {
  connect(url, { api_key, timeout_seconds, max_buffered_outcomes }) {
    drops = [];
    client = new Client(url, {
      apiKey: api_key,
      timeoutMs: 1000 * timeout_seconds,
      maxBufferedOutcomes: max_buffered_outcomes,
      onDrop: (drop) => drops.push(drop.cause),
    });
  },

  async assign(programId, visitorIds, fallback) {
    const calls = visitorIds.map((id) => client.assign(programId, id, { default: fallback }));
    return (await Promise.all(calls)).map(({ candidateId, assignmentId, ...rest }) => ({
      candidate_id: candidateId,
      assignment_id: assignmentId,
      ...rest,
    }));
  },

  report(programId, outcomes) {
    for (const { visitor_id = "", value = 1, assignment_id, goal_id } of outcomes) {
      const options = { assignmentId: assignment_id, goalId: goal_id };
      client.report(programId, visitor_id, Number(value), options);
    }
  },

  flush: (seconds) => client.flush(1000 * seconds),
  close: (seconds) => client.close(1000 * seconds),
  takeDrops: () => drops.splice(0),
};

export async function obey(line) {
  const [name, ...given] = JSON.parse(line);
  return JSON.stringify((await commands[name](...given)) ?? null);
}
