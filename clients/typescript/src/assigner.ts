/** Getting assignments in batches, and the caller's default when there is none to be had. */

import { type Connection, PATIENCE_MS } from "./failover.js";
import { bytesOf, CallFailed, inPath, type Request, sendable } from "./http.js";
import { BATCH_BYTES, type Item, Lanes, nextTurn } from "./lanes.js";
import { tally } from "./log.js";
import type { Assignment, Json } from "./types.js";

const FELL_BACK = "assignments that fell back to the default";
const REFUSED = "visitors whose attributes were refused";
const WAITING_CALLS = 50_000;
const SINGLE_CALLS_AT_ONCE = 16;
// The service takes 100 preview tokens in a batch, so each is given a hundredth of a batch's room.
const PREVIEW_BYTES = BATCH_BYTES / 100;
// This is more than the service would take from one visitor.
const ATTRIBUTE_BYTES = 250_000;

/** What the service is told of one visitor. */
export interface Visitor {
  visitorId: string;
  attributesJson: string;
  previewToken: string;
}

/** One caller's wait for an assignment. */
interface Call extends Item, Visitor {
  dueAt: number;
  isWaiting: boolean;
  answer(message: Message, payload: Json | undefined, error?: string): void;
  fallBack(error: string): void;
}

/** The fields of an assignment, as the service names them. */
interface Message {
  reason: string;
  assignment_id?: string;
  candidate_id?: string;
  control?: boolean;
}

interface BatchReply {
  assignments: (Message & { payload_index: number })[];
  payloads: Json[];
  problems?: Record<number, string>;
}

interface OfrepReply {
  metadata: Message;
  value?: Json;
}

export class Assigner {
  readonly lanes = new Lanes<string, Call>(this.#send.bind(this), WAITING_CALLS);
  readonly #connection: Connection;
  readonly #timeoutMs: number;
  /** For each program whose calls are failing: since when, and the latest error. */
  readonly #outages = new Map<string, { since: number; error: string }>();

  constructor(connection: Connection, timeoutMs: number) {
    this.#connection = connection;
    this.#timeoutMs = timeoutMs;
  }

  assign<Default>(
    programId: string,
    visitor: Visitor,
    fallback: Default,
  ): Promise<Assignment<Json | Default>> {
    const visitorId = sendable(visitor.visitorId);
    const attributeBytes = bytesOf(visitor.attributesJson);
    const previewBytes = visitor.previewToken ? PREVIEW_BYTES : 0;
    return new Promise((resolve) => {
      const settle = (message: Message, payload: Json | undefined, error = "") => {
        if (!call.isWaiting) return;
        call.isWaiting = false;
        clearTimeout(timer);
        if (error) tally(message.reason === "fallback" ? FELL_BACK : REFUSED, programId, error);
        resolve({
          payload: structuredClone(payload) ?? fallback,
          reason: message.reason.replace("ASSIGNMENT_REASON_", "").toLowerCase(),
          candidateId: message.candidate_id ?? "",
          assignmentId: message.assignment_id ?? "",
          control: message.control ?? false,
          error,
        });
      };
      const call: Call = {
        ...visitor,
        visitorId,
        turn: nextTurn(),
        bytes: bytesOf(JSON.stringify(visitorId)) + attributeBytes + previewBytes + 2,
        dueAt: performance.now() + this.#timeoutMs,
        isWaiting: true,
        answer: settle,
        fallBack: (error) => settle({ reason: "fallback" }, null, error),
      };
      const timer = setTimeout(() => {
        const outage = this.#outages.get(programId);
        const after = outage ? `, after ${outage.error}` : "";
        call.fallBack(`no answer within ${this.#timeoutMs / 1000} s${after}`);
      }, this.#timeoutMs);
      if (attributeBytes > ATTRIBUTE_BYTES) {
        call.fallBack(`attributes take ${attributeBytes} bytes; the limit is ${ATTRIBUTE_BYTES}`);
      } else if (!this.lanes.put(programId, call)) {
        const full = `${WAITING_CALLS} calls are waiting already`;
        call.fallBack(this.lanes.closed ? "the client is closed" : full);
      }
    });
  }

  stop(): void {
    for (const call of this.lanes.stop()) call.fallBack("the client is closed");
  }

  async #send(programId: string, batch: Call[]): Promise<boolean> {
    try {
      await this.#askTogether(programId, batch).catch(async (failure) => {
        // A server of release 1.0 has no route for batches, and gives this status for it.
        if (failure.status !== "NOT_FOUND") throw failure;
        for (let start = 0; start < batch.length; start += SINGLE_CALLS_AT_ONCE) {
          const some = batch.slice(start, start + SINGLE_CALLS_AT_ONCE);
          await Promise.all(some.map((call) => this.#askAlone(programId, call)));
        }
      });
    } catch (failure) {
      if (!(failure instanceof CallFailed)) throw failure;
      if (!failure.refused && this.#mayBeBrief(programId, failure.message)) return false;
      for (const call of batch) call.fallBack(failure.message);
    }
    return true;
  }

  async #askTogether(programId: string, batch: Call[]): Promise<void> {
    const calls = batch.filter(isAwaited);
    const last = calls.at(-1);
    if (!last) return;
    const { assignments, payloads, problems } = await this.#call<BatchReply>(programId, last, {
      path: `/v1/programs/${inPath(programId)}/assignments`,
      body: batchBody(calls),
      isReply: (json) => json.assignments?.length === calls.length && Array.isArray(json.payloads),
    });
    for (const [index, message] of assignments.entries()) {
      calls[index]?.answer(message, payloads[message.payload_index], problems?.[index]);
    }
  }

  async #askAlone(programId: string, call: Call): Promise<void> {
    if (!isAwaited(call)) return;
    try {
      const { metadata, value } = await this.#call<OfrepReply>(programId, call, {
        path: `/ofrep/v1/evaluate/flags/${inPath(programId)}`,
        body: JSON.stringify({ context: { targetingKey: call.visitorId } }),
        isReply: (json) => typeof json.metadata?.reason === "string",
      });
      call.answer(metadata, value);
    } catch (failure) {
      if (!(failure instanceof CallFailed && failure.status === "INVALID_ARGUMENT")) throw failure;
      call.answer({ reason: "invalid_visitor_id" }, null);
    }
  }

  async #call<Reply>(programId: string, last: Call, request: Request<Reply>): Promise<Reply> {
    // Half of a short deadline is left for another server to answer in.
    const patienceMs = Math.min(PATIENCE_MS, this.#timeoutMs / 2);
    const reply = await this.#connection.call(request, last.dueAt - performance.now(), patienceMs);
    this.#outages.delete(programId);
    return reply;
  }

  /** Once failures have outlasted a deadline, retries would only hold up every page. */
  #mayBeBrief(programId: string, error: string): boolean {
    const since = this.#outages.get(programId)?.since ?? performance.now();
    this.#outages.set(programId, { since, error });
    return performance.now() - since < this.#timeoutMs;
  }
}

/** Fields that no call uses are left out, since a server refuses those that it does not know. */
function batchBody(calls: Call[]): string {
  const visitorIds = JSON.stringify(calls.map((call) => call.visitorId));
  const fields = [`"payloads_once":true,"visitor_ids":${visitorIds}`];
  if (calls.some((call) => call.attributesJson !== "null")) {
    fields.push(`"attributes":[${calls.map((call) => call.attributesJson)}]`);
  }
  const tokens = calls.map((call, index) => [index, call.previewToken]).filter(([, each]) => each);
  if (tokens.length) fields.push(`"preview_tokens":${JSON.stringify(Object.fromEntries(tokens))}`);
  return `{${fields}}`;
}

/** A visitor whose caller has left would be counted for a candidate that they never saw. */
function isAwaited(call: Call): boolean {
  return call.isWaiting && call.dueAt > performance.now();
}
