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
  /** How many outcomes and events may await delivery. Any more are dropped. The default is 100,000. */
  maxBufferedOutcomes?: number | undefined;
  /** Called with each outcome or event that is not stored. */
  onDrop?: ((drop: Drop) => unknown) | undefined;
  /** Called whenever `assign` is about to give a visitor's place in an experiment. */
  onExposure?: ((exposure: Exposure) => unknown) | undefined;
}

/** What a program's audience may test. */
export type Attributes = Record<string, string | number | boolean | null | undefined>;

/** The optional arguments of `assign`. */
export interface AssignOptions<Payload = Json> {
  /** The payload to use if the service gives none, or none in time. */
  default?: Payload;
  attributes?: Attributes | undefined;
  /**
   * The request's URL, its query string, or a token. If it holds a preview of this program, the
   * answer is that candidate, and nothing is counted. In a browser the default is the page's URL.
   */
  preview?: string | URL | URLSearchParams | null | undefined;
}

/** What to show one visitor, and why. */
export interface Assignment<Payload = Json> {
  /** The caller's own copy of the JSON value, or the caller's default if the service gave none. */
  payload: Payload;
  /** The service's reason in lower case, such as "candidate", or "fallback" if it gave no answer. */
  reason: string;
  /** The candidate whose experiment the visitor is in, or that a preview shows. Otherwise empty. */
  candidateId: string;
  /** The id of the stored assignment, or empty for a visitor in no experiment. */
  assignmentId: string;
  /** Whether the visitor is in a control group, and so sees the default payload. */
  control: boolean;
  /** Why the service gave no answer. With "invalid_attributes", the limit that they pass. */
  error: string;
}

/** A visitor in an experiment was told what to see. */
export interface Exposure {
  programId: string;
  visitorId: string;
  /** The id of their row in the program's export. */
  assignmentId: string;
  candidateId: string;
  control: boolean;
}

/** What one visitor did: the arguments of one call to `report`, with its ids as text. */
export interface Outcome {
  programId: string;
  visitorId: string;
  value: number;
  assignmentId: string;
  goalId: string;
}

/** Something that one visitor did: the arguments of one call to `track`, with its ids as text. */
export interface TrackedEvent {
  name: string;
  visitorId: string;
  value: number;
  /** The caller's, or else a random one. */
  eventId: string;
}

/** An outcome or an event that the service did not acknowledge as stored. */
export interface Drop extends Outcome {
  /** The service's result, "refused" if it turned down the whole call, or the client's own cause. */
  cause:
    | "conflict"
    | "late"
    | "unknown_assignment"
    | "invalid_value"
    | "no_listener"
    | "refused"
    | "buffer_full"
    | "closed";
  /** The cause in words, for a log. */
  detail: string;
  /** The event, if it was one. Of an outcome's fields it then has only `visitorId` and `value`. */
  event?: TrackedEvent;
}
