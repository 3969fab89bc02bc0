/** What goes into a client, and what comes out. */

/** Any value that JSON can hold. */
export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A visitor's id. An integer is the same visitor as its digits. */
export type Id = string | number | bigint;

/** The settings of a client, all of which are optional. */
export interface ClientOptions {
  /** A router key on a server, or a public key in a browser, if the service has keys. */
  apiKey?: string | undefined;
  /** The deadline of each `assign`, queueing and retries included. The default is 1,000. */
  timeoutMs?: number | undefined;
  /** How many outcomes may await delivery. Any more are dropped. The default is 100,000. */
  maxBufferedOutcomes?: number | undefined;
  /** Called with each outcome that is not stored. */
  onDrop?: ((drop: Drop) => unknown) | undefined;
}

/** What to show one visitor, and why. */
export interface Assignment<Payload = Json> {
  /** The caller's own copy of the JSON value, or the caller's default if the service gave none. */
  payload: Payload;
  /** The service's reason in lower case, such as "candidate", or "fallback" if it gave no answer. */
  reason: string;
  /** The candidate whose experiment the visitor is in, or empty if there is none. */
  candidateId: string;
  /** The id of the stored assignment, or empty for a visitor in no experiment. */
  assignmentId: string;
  /** Whether the visitor is in a control group, and so sees the default payload. */
  control: boolean;
  /** Why the service gave no answer. It is empty unless the reason is "fallback". */
  error: string;
}

/** What one visitor did: the arguments of one call to `report`, with its ids as text. */
export interface Outcome {
  programId: string;
  visitorId: string;
  value: number;
  assignmentId: string;
  goalId: string;
}

/** An outcome that the service did not acknowledge as stored. */
export interface Drop extends Outcome {
  /** The service's result, "refused" if it turned down the whole call, or the client's own cause. */
  cause:
    | "conflict"
    | "late"
    | "unknown_assignment"
    | "invalid_value"
    | "refused"
    | "buffer_full"
    | "closed";
  /** The cause in words, for a log. */
  detail: string;
}
