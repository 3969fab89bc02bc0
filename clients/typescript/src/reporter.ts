/** Delivering outcomes and events in the background. Each is stored, or reported as a drop. */

import type { Assigner } from "./assigner.js";
import { notify } from "./callbacks.js";
import { type Holder, hold, release } from "./exits.js";
import { type Connection, PATIENCE_MS } from "./failover.js";
import { bytesOf, CallFailed, inPath, type Request, sendable } from "./http.js";
import { BATCH_BYTES, firstBatch, type Item, Lanes, nextTurn } from "./lanes.js";
import { tally } from "./log.js";
import type { ClientOptions, Drop, Outcome, TrackedEvent } from "./types.js";

const CALL_TIMEOUT_MS = 10_000;
const STORED = new Set(["OUTCOME_RESULT_RECORDED", "OUTCOME_RESULT_DUPLICATE"]);
const CAUSES: Record<string, [Drop["cause"], string]> = {
  OUTCOME_RESULT_CONFLICT: ["conflict", "another value was stored before"],
  OUTCOME_RESULT_LATE: ["late", "the outcome window had ended"],
  OUTCOME_RESULT_UNKNOWN_ASSIGNMENT: ["unknown_assignment", "no such assignment"],
  OUTCOME_RESULT_INVALID_VALUE: ["invalid_value", "the value does not suit the metric"],
  OUTCOME_RESULT_NO_LISTENER: ["no_listener", "no program listens for this event"],
};

/** An event is for every program that listens, and so has none. */
type ProgramId = string | undefined;

interface Queued extends Item {
  report: Outcome | TrackedEvent;
  /** Its part of a request's body. */
  json: string;
  /** The browser is sending a copy, which will outlive the page. */
  isHandedOver: boolean;
  isDropped: boolean;
}

interface Reply {
  results: string[];
  problems?: Record<number, string>;
}

// The browser's allowance for requests that outlive the page is shared by all of its clients.
let handoverRoom = BATCH_BYTES;

export class Reporter implements Holder {
  readonly lanes: Lanes<ProgramId, Queued>;
  readonly leaveProcess: () => void;
  readonly #connection: Connection;
  readonly #assigner: Assigner;
  readonly #capacity: number;
  readonly #onDrop: ClientOptions["onDrop"];

  constructor(
    connection: Connection,
    assigner: Assigner,
    capacity: number,
    onDrop: ClientOptions["onDrop"],
    closeClient: () => void,
  ) {
    this.lanes = new Lanes(this.#send.bind(this), capacity, () => release(this));
    this.leaveProcess = closeClient;
    this.#connection = connection;
    this.#assigner = assigner;
    this.#capacity = capacity;
    this.#onDrop = onDrop;
  }

  report(report: Outcome | TrackedEvent): void {
    const json = toJson(report);
    const queued: Queued = {
      turn: nextTurn(),
      bytes: bytesOf(json) + 1,
      report,
      json,
      isHandedOver: false,
      isDropped: false,
    };
    const full = `${this.#capacity} outcomes and events are buffered already`;
    if (this.lanes.put(programOf(report), queued)) hold(this);
    else if (this.lanes.closed) this.#drop(queued, "closed", "the client is closed");
    else this.#drop(queued, "buffer_full", full);
  }

  /** The reports also stay queued, in case the page comes back. A repeat is counted once. */
  leavePage(isFinal: boolean): void {
    for (const [programId, queue] of this.lanes.queues) {
      const waiting = queue.filter((each) => !each.isHandedOver && !each.isDropped);
      const [batch, bytes] = firstBatch(waiting, handoverRoom);
      if (batch.length) void this.#handOver(programId, batch, bytes);
      for (const each of isFinal ? waiting.slice(batch.length) : []) {
        this.#drop(each, "closed", "more was buffered than a closing page may send");
      }
    }
  }

  stop(): void {
    for (const each of this.lanes.stop()) {
      this.#drop(each, "closed", "not acknowledged before the close");
    }
  }

  async #handOver(programId: ProgramId, batch: Queued[], bytes: number): Promise<void> {
    handoverRoom -= bytes;
    for (const each of batch) each.isHandedOver = true;
    try {
      await this.#connection.sendAndForget(requestFor(programId, batch));
    } catch {
      // No program can have this id, which `#send` reports.
    }
    handoverRoom += bytes;
    for (const each of batch) each.isHandedOver = false;
  }

  async #send(programId: ProgramId, batch: Queued[]): Promise<boolean> {
    // A report that overtook its own assignment would be unknown to the service.
    await this.#assigner.lanes.waitPast(batch.at(-1)?.turn ?? 0, Infinity, programId);
    try {
      const request = requestFor(programId, batch);
      const reply = await this.#connection.call(request, CALL_TIMEOUT_MS, PATIENCE_MS);
      for (const [index, result] of reply.results.entries()) {
        if (STORED.has(result)) continue;
        const [cause, detail] = CAUSES[result] ?? ["refused", `result ${result}`];
        this.#drop(batch[index] as Queued, cause, reply.problems?.[index] ?? detail);
      }
    } catch (failure) {
      if (!(failure instanceof CallFailed)) throw failure;
      // Only a server that is yet to be upgraded finds no route for events.
      const isTooOld = programId === undefined && failure.status === "NOT_FOUND";
      if (!failure.refused || isTooOld) {
        tally(`failed tries to deliver ${noun(programId)}`, programId, failure.message);
        return false;
      }
      for (const each of batch) this.#drop(each, "refused", failure.message);
    }
    return true;
  }

  #drop(queued: Queued, cause: Drop["cause"], detail: string): void {
    if (queued.isDropped) return;
    queued.isDropped = true;
    const { report } = queued;
    // Routers report every conversion, and many a visitor is in no experiment. An event with no
    // listener is as usual, but it may be misspelt, so it gets one warning.
    if (cause !== "unknown_assignment") {
      const programId = programOf(report);
      const name = "name" in report ? `${JSON.stringify(report.name.slice(0, 64))}: ` : "";
      const once = cause === "no_listener";
      tally(`${noun(programId)} dropped (${cause})`, programId, name + detail, once);
    }
    notify("onDrop", this.#onDrop, { cause, detail, ...dropFields(report) });
  }
}

function programOf(report: Queued["report"]): ProgramId {
  return "programId" in report ? report.programId : undefined;
}

function noun(programId: ProgramId): string {
  return programId === undefined ? "events" : "outcomes";
}

function dropFields(report: Queued["report"]): Omit<Drop, "cause" | "detail"> {
  if ("programId" in report) return report;
  const { visitorId, value } = report;
  return { programId: "", visitorId, value, assignmentId: "", goalId: "", event: report };
}

function toJson(report: Queued["report"]): string {
  const field = (id: string) => sendable(id) || undefined;
  return JSON.stringify({
    visitor_id: field(report.visitorId),
    // JSON has no NaN or infinity. As text they are refused by name, and not taken as absent.
    value: Number.isFinite(report.value) ? report.value : String(report.value),
    ...("programId" in report
      ? { assignment_id: field(report.assignmentId), goal_id: field(report.goalId) }
      : { name: field(report.name), event_id: field(report.eventId) }),
  });
}

function requestFor(programId: ProgramId, batch: Queued[]): Request<Reply> {
  return {
    path: programId === undefined ? "/v1/events" : `/v1/programs/${inPath(programId)}/outcomes`,
    body: `{"${noun(programId)}":[${batch.map((each) => each.json)}]}`,
    isReply: (json) => Array.isArray(json.results) && json.results.length === batch.length,
  };
}
