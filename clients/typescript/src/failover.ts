/**
 * One call to the service, answered by whichever server can.
 *
 * Every call is safe to repeat. So when a server fails, the next is asked at once, and when one is
 * silent, the next is asked as well, and the first answer wins.
 */

import { CallFailed, post, type Request } from "./http.js";

/** The longest that a call waits for one server before it asks another as well. */
export const PATIENCE_MS = 500;

interface Server {
  url: string;
}

/** Calls to a set of interchangeable servers. The first is used until it fails. */
export class Connection {
  #servers: Server[];
  readonly #headers: Record<string, string> = { "content-type": "application/json" };
  readonly #cancels = new Set<() => void>();
  #closed = false;

  constructor(urls: string, apiKey: string) {
    const list = splitUrls(urls);
    // One URL may be a balancer, with another server behind a second connection.
    this.#servers = (list.length > 1 ? list : [...list, ...list]).map((url) => ({ url }));
    // A key that was read from a file ends in a line break.
    const key = apiKey.trim();
    if (/[^ -~]/.test(key)) throw new RangeError("the API key holds a character that no key has");
    if (key) this.#headers.authorization = `Bearer ${key}`;
  }

  /** The first reply. It is rejected with `CallFailed` at the deadline, or once all have failed. */
  call<Reply>(request: Request<Reply>, timeoutMs: number, patienceMs: number): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const asked = new Map<Server, { at: number; abort: AbortController }>();
      let untried = [...this.#servers];
      let patience: ReturnType<typeof setTimeout> | undefined;

      const finish = (answer: Reply | CallFailed) => {
        clearTimeout(deadline);
        clearTimeout(patience);
        this.#cancels.delete(cancel);
        for (const { abort } of asked.values()) abort.abort();
        asked.clear();
        if (answer instanceof CallFailed) reject(answer);
        else resolve(answer);
      };

      const hear = (server: Server, answer: Reply | CallFailed) => {
        if (!asked.has(server)) return;
        const earlier = [...asked.keys()];
        asked.delete(server);
        if (answer instanceof CallFailed && !answer.refused) {
          this.#demote(server);
          if (untried.length) askNext();
          else if (!asked.size) finish(answer);
        } else {
          // Those that were asked before this one have lost the race.
          for (const slower of earlier.slice(0, earlier.indexOf(server))) this.#demote(slower);
          finish(answer);
        }
      };

      const askNext = () => {
        // While one server keeps the call waiting, one that failed may have come back.
        if (!untried.length) untried = this.#servers.filter((each) => !asked.has(each));
        clearTimeout(patience);
        patience = setTimeout(askNext, patienceMs);
        const server = untried.shift();
        if (!server) return;
        const abort = new AbortController();
        asked.set(server, { at: performance.now(), abort });
        const init = { headers: this.#headers, signal: abort.signal };
        void post(server.url, request, init).then((answer) => hear(server, answer));
      };

      const deadline = setTimeout(() => {
        // A server that was left only a moment to answer has done nothing wrong.
        for (const [server, { at }] of asked) {
          if (performance.now() >= at + patienceMs) this.#demote(server);
        }
        finish(new CallFailed("DEADLINE_EXCEEDED", "no server answered in time"));
      }, timeoutMs);

      const cancel = () => finish(new CallFailed("CANCELLED", "the client is closed"));
      this.#cancels.add(cancel);
      if (this.#closed) cancel();
      else askNext();
    });
  }

  /** Hand the request to the browser, which sends it even if the page is gone by then. */
  sendAndForget<Reply>(request: Request<Reply>): Promise<unknown> {
    const { url } = this.#servers[0] as Server;
    return post(url, request, { headers: this.#headers, keepalive: true });
  }

  /** Cancel the calls in flight, and fail any later one. */
  close(): void {
    this.#closed = true;
    for (const cancel of this.#cancels) cancel();
  }

  #demote(server: Server): void {
    this.#servers = [...this.#servers.filter((each) => each !== server), server];
  }
}

function splitUrls(text: string): string[] {
  const parts = text.split(",").map((part) => part.trim());
  const urls = parts.filter(Boolean).map((part) => {
    try {
      // A page may give a path on its own site, such as "/allocator".
      const url = new URL(part, part.startsWith("/") ? globalThis.location?.href : undefined);
      const isPlain = !(url.username || url.password || url.search || url.hash);
      return isPlain && /^https?:$/.test(url.protocol) && url.href.replace(/\/+$/, "");
    } catch {
      return false;
    }
  });
  if (urls.length && urls.every((url) => url !== false)) return [...new Set(urls)];
  throw new RangeError("url must be like http://127.0.0.1:8080, or several with commas between");
}
