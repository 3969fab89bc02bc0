// The client behind the interface of the shared scenarios, in whatever runtime loads this file.
// tests/client/drivers.py sends it commands as JSON.

import { Client } from "../dist/index.js";

let client;
let drops;
let exposures;

const commands = {
  connect(url, { api_key, timeout_seconds, max_buffered_outcomes }) {
    drops = [];
    exposures = [];
    client = new Client(url, {
      apiKey: api_key,
      timeoutMs: 1000 * timeout_seconds,
      maxBufferedOutcomes: max_buffered_outcomes,
      onDrop: (drop) => drops.push(drop.event ? `${drop.event.name}: ${drop.cause}` : drop.cause),
      onExposure: (exposure) => exposures.push(exposure),
    });
  },

  async assign(programId, visitors) {
    const calls = visitors.map(([id, options]) => client.assign(programId, id, options));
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

  track(events) {
    for (const { name, visitor_id, value = 1, event_id } of events) {
      client.track(name, visitor_id, Number(value), { eventId: event_id });
    }
  },

  flush: (seconds) => client.flush(1000 * seconds),
  close: (seconds) => client.close(1000 * seconds),
  takeDrops: () => drops.splice(0),
  takeExposures: () =>
    exposures
      .splice(0)
      .map((each) => [
        each.programId,
        each.visitorId,
        each.assignmentId,
        each.candidateId,
        each.control,
      ]),
};

export async function obey(line) {
  const [name, ...given] = JSON.parse(line);
  return JSON.stringify((await commands[name](...given)) ?? null);
}
