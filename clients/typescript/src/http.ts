/** One request to one server, and whether its failure is worth a retry. */

const ID_BYTES = 256;
const LONE_SURROGATE = /\p{Surrogate}/u;

// The statuses with which the service refuses a request, as it would again. Any other may pass.
const REFUSALS = new Set([
  "ALREADY_EXISTS",
  "FAILED_PRECONDITION",
  "INVALID_ARGUMENT",
  "NOT_FOUND",
  "PERMISSION_DENIED",
  "UNAUTHENTICATED",
]);

// OFREP's errors do not name their status.
const OFREP_STATUSES: Record<number, string> = {
  400: "INVALID_ARGUMENT",
  401: "UNAUTHENTICATED",
  403: "PERMISSION_DENIED",
  404: "NOT_FOUND",
};

/** No reply was had. `status` is a gRPC status name, as in the Python SDK's messages. */
export class CallFailed extends Error {
  readonly status: string;

  constructor(status: string, detail: string) {
    super(`${status}: ${detail}`);
    this.status = status;
  }

  /** Whether the service itself refused. A proxy's answer is never taken for that. */
  get refused(): boolean {
    return REFUSALS.has(this.status);
  }
}

/** What to post, and how to read the answer. */
export interface Request<Reply> {
  path: string;
  body: string;
  /** Tells the service's reply from whatever else a proxy may send with the status 200. */
  isReply(json: Partial<Reply>): boolean;
}

/** The server's reply, or its failure. The promise is never rejected. */
export async function post<Reply>(
  url: string,
  request: Request<Reply>,
  init: RequestInit,
): Promise<Reply | CallFailed> {
  let status: number;
  let text: string;
  try {
    const { path, body } = request;
    // A redirect is a proxy's doing, and following it would send the key elsewhere.
    const response = await fetch(url + path, { method: "POST", body, redirect: "manual", ...init });
    status = response.status;
    text = await response.text();
  } catch (error) {
    return new CallFailed("UNAVAILABLE", `${url} cannot be reached: ${describe(error)}`);
  }
  const json = parseObject(text);
  if (status === 200 && request.isReply(json as Partial<Reply>)) return json as Reply;
  const { error, errorCode, errorDetails } = json as ErrorBody;
  if (typeof error?.status === "string" && typeof error.field === "string") {
    return new CallFailed(error.status, String(error.message));
  }
  if (errorCode && typeof errorDetails === "string") {
    return new CallFailed(OFREP_STATUSES[status] ?? "UNAVAILABLE", errorDetails);
  }
  return new CallFailed(
    "UNAVAILABLE",
    `${url} answered with HTTP ${status}, not as allocator does`,
  );
}

/** The program's id as part of a path. It throws for one that would change the path's meaning. */
export function inPath(programId: string): string {
  if (/^[\w-][\w.-]{0,255}$/.test(programId)) return programId;
  throw new CallFailed("NOT_FOUND", "no program can have this id");
}

/** The id, or one that the server is sure to refuse alone if this one could sink its batch. */
export function sendable(id: string): string {
  return id.length > ID_BYTES || bytesOf(id) > ID_BYTES || LONE_SURROGATE.test(id) ? "\0" : id;
}

const encoder = new TextEncoder();

/** The length of the text in UTF-8. */
export function bytesOf(text: string): number {
  return encoder.encode(text).length;
}

interface ErrorBody {
  error?: { status?: unknown; message?: unknown; field?: unknown } | null;
  errorCode?: unknown;
  errorDetails?: unknown;
}

function parseObject(text: string): object {
  try {
    return Object(JSON.parse(text));
  } catch {
    return {};
  }
}

function describe(error: unknown): string {
  const { message, cause } = Object(error) as Error;
  const { message: causeMessage, code } = Object(cause) as Error & { code?: string };
  // A browser does not tell a script why a request failed.
  const hint = "document" in globalThis ? " (does the server allow this page's origin?)" : "";
  return `${causeMessage || code || message}${hint}`;
}
