/** The SDK for routers in Node, edge runtimes and browsers. `docs/sdk.md` is the manual. */

export { Client } from "./client.js";
export { visitorHash } from "./ids.js";
export type * from "./types.js";
