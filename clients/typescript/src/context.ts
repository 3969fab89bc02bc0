/** What an `assign` may say beside its ids: the visitor's attributes, and a preview's token. */

import { sendable } from "./http.js";
import type { AssignOptions, Attributes } from "./types.js";

const PARAMETER = /(?:^|[?&])(allocator_preview=[^&#]*)/;
const BARE_TOKEN = /^[\w.-]+~\d+~\d+~\w+$/;

/** The attributes as JSON. Undefined, null, NaN and infinity are left out, and count as missing. */
export function packAttributes(attributes: Attributes): string {
  const kept = Object.entries(attributes).filter(([name, value]) => {
    if (typeof value === "number") return Number.isFinite(value);
    if (typeof value === "string" || typeof value === "boolean") return true;
    if (value === undefined || value === null) return false;
    const wanted = "must be text, a number or a boolean";
    throw new TypeError(`the attribute ${JSON.stringify(name)} ${wanted}, not ${typeof value}`);
  });
  return kept.length ? JSON.stringify(Object.fromEntries(kept)) : "null";
}

/** The token in a URL or a query string, or the token itself. It is empty if there is none. */
export function previewToken(source: AssignOptions["preview"]): string {
  const text = String(source ?? globalThis.document?.URL ?? "");
  const parameter = PARAMETER.exec(text)?.[1];
  if (parameter) return sendable(new URLSearchParams(parameter).get("allocator_preview") ?? "");
  return BARE_TOKEN.test(text) ? sendable(text) : "";
}
