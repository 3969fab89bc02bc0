/** Delivering outcomes in the background. Each one is either stored or reported as a drop. */

import type { Assigner } from "./assigner.js";
import { type Holder, hold, release } from "./exits.js";
import { type Connection, PATIENCE_MS } from "./failover.js";
import { CallFailed, inPath, type Request, sendable } from "./http.js";
import { BATCH_BYTES, firstBatch, type Item, Lanes, nextTurn } from "./lanes.js";
import { tally } from "./log.js";
import type { ClientOptions, Drop, Outcome } from "./types.js";

const CALL_TIMEOUT_MS = 10_000;
const STORED = new Set(["OUTCOME_RESULT_RECORDED", "OUTCOME_RESULT_DUPLICATE"]);
const CAUSES: Record<string, [Drop["cause"], string]> = {
  OUTCOME_RESULT_CONFLICT: ["conflict", "another value was stored before"],
  OUTCOME_RESULT_LATE: ["late", "the outcome window had ended"],
  OUTCOME_RESULT_UNKNOWN_ASSIGNMENT: ["unknown_assignment", "no such assignment"],
  OUTCOME_RESULT_INVALID_VALUE: ["invalid_value", "the value does not suit the metric"],
};

interface Queued extends Item {
  outcome: Outcome;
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
  readonly lanes: Lanes<Queued>;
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

  report(outcome: Outcome): void {
    const json = JSON.stringify({
      visitor_id: sendable(outcome.visitorId) || undefined,
      assignment_id: sendable(outcome.assignmentId) || undefined,
      goal_id: sendable(outcome.goalId) || undefined,
      // JSON has no NaN or infinity. As text they are refused by name, and not taken as absent.
      value: Number.isFinite(outcome.value) ? outcome.value : String(outcome.value),
    });
    const queued = { turn: nextTurn(), json, outcome, isHandedOver: false, isDropped: false };
    if (this.lanes.put(outcome.programId, queued)) hold(this);
    else if (this.lanes.closed) this.#drop(queued, "closed", "the client is closed");
    else this.#drop(queued, "buffer_full", `${this.#capacity} outcomes are buffered already`);
  }

  /** The outcomes also stay queued, in case the page comes back. A repeat is counted once. */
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

  async #handOver(programId: string, batch: Queued[], bytes: number): Promise<void> {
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

  async #send(programId: string, batch: Queued[]): Promise<boolean> {
    // An outcome that overtook its own assignment would be unknown to the service.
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
      if (!failure.refused) {
        tally("failed tries to deliver outcomes", programId, failure.message);
        return false;
      }
      for (const each of batch) this.#drop(each, "refused", failure.message);
    }
    return true;
  }

  #drop(queued: Queued, cause: Drop["cause"], detail: string): void {
    if (queued.isDropped) return;
    queued.isDropped = true;
    const { outcome } = queued;
    // Routers report every conversion, and many a visitor is in no experiment.
    if (cause !== "unknown_assignment") {
      tally(`outcomes dropped (${cause})`, outcome.programId, detail);
    }
    // The callback is not awaited, so it may await `close`. It may throw, or reject.
    (async () => this.#onDrop?.({ cause, detail, ...outcome }))().catch((error) => {
      console.error("allocator: onDrop threw", error);
    });
  }
}

function requestFor(programId: string, batch: Queued[]): Request<Reply> {
  return {
    path: `/v1/programs/${inPath(programId)}/outcomes`,
    body: `{"outcomes":[${batch.map((each) => each.json)}]}`,
    isReply: (json) => Array.isArray(json.results) && json.results.length === batch.length,
  };
}
