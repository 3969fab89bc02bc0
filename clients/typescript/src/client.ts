/** The client, which checks what it is given and hands it to the assigner or the reporter. */

import { Assigner } from "./assigner.js";
import { notify } from "./callbacks.js";
import { packAttributes, previewToken } from "./context.js";
import { listenForExit } from "./exits.js";
import { Connection } from "./failover.js";
import { idText, newEventId } from "./ids.js";
import { nextTurn } from "./lanes.js";
import { Reporter } from "./reporter.js";
import type { Assignment, AssignOptions, ClientOptions, Id, Json } from "./types.js";

const FLUSH_MS = 5000;

/**
 * A router's client. It asks the service what to show each visitor, and tells it what they did.
 * No failure of the service or the network throws, or rejects a promise.
 *
 * Make one for the process or the page. In an edge function, make one for each request.
 *
 * @example
 * const client = new Client("http://127.0.0.1:8080", { timeoutMs: 250 });
 * const { payload } = await client.assign("headlines", "ada", { default: "Today's news" });
 * client.report("headlines", "ada");
 * await client.close();
 */
export class Client {
  readonly #connection: Connection;
  readonly #assigner: Assigner;
  readonly #reporter: Reporter;
  readonly #onExposure: ClientOptions["onExposure"];
  #closing: Promise<void> | undefined;

  /**
   * @param url The service's HTTP address, with any path prefix, or several with commas between.
   * @throws RangeError for an argument that can never work. The message names it.
   */
  constructor(url = "http://127.0.0.1:8080", options: ClientOptions = {}) {
    const { apiKey, timeoutMs = 1000, maxBufferedOutcomes = 100_000, onDrop } = options;
    if (!(typeof timeoutMs === "number" && timeoutMs > 0 && timeoutMs <= 3_600_000)) {
      throw new RangeError(`timeoutMs is ${timeoutMs}, but must be a number in (0, 3600000]`);
    }
    if (!(Number.isInteger(maxBufferedOutcomes) && maxBufferedOutcomes >= 1)) {
      throw new RangeError(`maxBufferedOutcomes is ${maxBufferedOutcomes}, but must be >= 1`);
    }
    this.#connection = new Connection(url, apiKey ?? "");
    this.#assigner = new Assigner(this.#connection, timeoutMs);
    this.#reporter = new Reporter(
      this.#connection,
      this.#assigner,
      maxBufferedOutcomes,
      onDrop,
      () => this.close(),
    );
    this.#onExposure = options.onExposure;
    listenForExit();
  }

  /**
   * Ask what to show a visitor. This may enrol them, so ask only where it will be shown.
   *
   * @returns The assignment, within `timeoutMs`. If the service gave no answer, its reason is
   * "fallback" and its `error` says why. A payload is whatever a team submitted: the type that it
   * takes from the default is a promise that only they can keep.
   * @throws TypeError for an id that is neither text nor an integer, or an attribute that is not
   * text, a number or a boolean.
   */
  assign<Payload = Json>(
    programId: string,
    visitorId: Id,
    options: AssignOptions<Payload> = {},
  ): Promise<Assignment<Payload>> {
    const ids = {
      programId: idText(programId, "programId"),
      visitorId: idText(visitorId, "visitorId"),
    };
    const visitor = {
      visitorId: ids.visitorId,
      attributesJson: packAttributes(options.attributes ?? {}),
      previewToken: previewToken(options.preview),
    };
    return this.#assigner.assign(ids.programId, visitor, options.default ?? null).then((shown) => {
      const { assignmentId, candidateId, control } = shown;
      if (assignmentId) {
        notify("onExposure", this.#onExposure, { ...ids, assignmentId, candidateId, control });
      }
      return shown as Assignment<Payload>;
    });
  }

  /**
   * Buffer what a visitor did, and return at once. It is delivered in the background.
   *
   * @param visitorId The id that was given to `assign`. It may be empty if `assignmentId` is given.
   * @param value The measurement: 1 for a conversion, or a number for a numeric metric.
   * @param options.assignmentId The assignment to credit, in place of the visitor's latest one.
   * @param options.goalId In an A/B test, a goal other than the primary one.
   * @throws TypeError for an id that is neither text nor an integer, or a value that is no number.
   */
  report(
    programId: string,
    visitorId: Id,
    value = 1,
    options: { assignmentId?: string | undefined; goalId?: string | undefined } = {},
  ): void {
    this.#reporter.report({
      programId: idText(programId, "programId"),
      visitorId: idText(visitorId, "visitorId"),
      value: checkedValue(value),
      assignmentId: idText(options.assignmentId ?? "", "assignmentId"),
      goalId: idText(options.goalId ?? "", "goalId"),
    });
  }

  /**
   * Buffer an event for every program that listens for its name, and return at once. It is
   * delivered in the background, as an outcome is, and a retry never counts it twice.
   *
   * @param name What happened, such as "purchase".
   * @param visitorId The id that was given to `assign`.
   * @param value What a sum adds up, such as the order's total. A refund is negative.
   * @param options.eventId An id of your own, such as the order's, if you may track it twice.
   * @throws TypeError for an id that is neither text nor an integer, or a value that is no number.
   */
  track(name: string, visitorId: Id, value = 1, options: { eventId?: Id | undefined } = {}): void {
    this.#reporter.report({
      name: idText(name, "name"),
      visitorId: idText(visitorId, "visitorId"),
      value: checkedValue(value),
      eventId: idText(options.eventId ?? "", "eventId") || newEventId(),
    });
  }

  /**
   * Wait up to `timeoutMs` for the outcomes and events that are buffered now.
   *
   * @returns True if each was stored or dropped, and false if some are still buffered.
   */
  flush(timeoutMs = FLUSH_MS): Promise<boolean> {
    return this.#reporter.lanes.waitPast(nextTurn(), timeoutMs);
  }

  /** Wait up to `timeoutMs` for what is buffered, report the rest as dropped, and stop. */
  close(timeoutMs = FLUSH_MS): Promise<void> {
    this.#closing ??= this.#close(timeoutMs);
    return this.#closing;
  }

  async #close(timeoutMs: number): Promise<void> {
    const all = [this.#assigner.lanes, this.#reporter.lanes];
    for (const lanes of all) lanes.closed = true;
    await Promise.all(all.map((lanes) => lanes.waitPast(Infinity, timeoutMs)));
    this.#assigner.stop();
    this.#reporter.stop();
    this.#connection.close();
  }
}

function checkedValue(value: number): number {
  if (typeof value === "number") return value;
  throw new TypeError(`value must be a number, not ${typeof value}`);
}
