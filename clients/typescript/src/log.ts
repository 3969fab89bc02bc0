/** Warnings that an outage cannot turn into a flood. They never hold a visitor id or a key. */

const QUIET_MS = 10_000;

// One count for all clients, since an edge function makes a client for each request.
const kinds = new Map<string, { total: number; quietUntil: number }>();

/** Count one trouble of this kind, and log the total at most every ten seconds, or only `once`. */
export function tally(
  kind: string,
  programId: string | undefined,
  detail: string,
  once = false,
): void {
  const seen = kinds.get(kind) ?? { total: 0, quietUntil: 0 };
  kinds.set(kind, seen);
  seen.total++;
  if (performance.now() < seen.quietUntil) return;
  seen.quietUntil = once ? Infinity : performance.now() + QUIET_MS;
  const where = programId ? ` in program ${JSON.stringify(programId)}` : "";
  console.warn("%s", `allocator: ${kind}: ${seen.total} so far; latest${where}: ${detail}`);
}
