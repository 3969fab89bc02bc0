/** Ids: the forms in which a caller may give one, and the hash that the service keeps of one. */

import { blake2b8 } from "./blake2b.js";
import type { Id } from "./types.js";

/** `String()` would make one visitor of every undefined, and of ids too large to be told apart. */
export function idText(id: Id, name: string): string {
  if (typeof id === "string") return id;
  if (typeof id === "bigint" || Number.isSafeInteger(id)) return String(id);
  const kind = typeof id === "number" || id === null ? id : typeof id;
  throw new TypeError(`${name} must be text or a safe integer, not ${kind}`);
}

/**
 * What stands for this visitor in the `visitor_hash` column of a program's export.
 *
 * @param salt The 32 hexadecimal digits that `allocator assignments salt` prints.
 * @param visitorId The id that was given to `assign`.
 * @returns 16 hexadecimal digits.
 * @throws RangeError for any other salt, and TypeError for an id of another type.
 */
export function visitorHash(salt: string, visitorId: Id): string {
  if (!/^[0-9a-f]{32}$/i.test(salt.trim())) {
    throw new RangeError("salt must be the 32 digits that `allocator assignments salt` prints");
  }
  const saltBytes = Uint8Array.from(salt.trim().match(/../g) ?? [], (pair) => parseInt(pair, 16));
  return toHex(blake2b8(new TextEncoder().encode(idText(visitorId, "visitorId")), saltBytes));
}

/** An id that no other event has. A page without TLS lacks `crypto.randomUUID`. */
export function newEventId(): string {
  return toHex(crypto.getRandomValues(new Uint8Array(16)));
}

function toHex(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
