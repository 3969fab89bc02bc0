/** Merging calls into batches: whatever arrives while a program's call is in flight goes next. */

const BATCH_ITEMS = 1000;
const FIRST_BACKOFF_MS = 20;
const LONGEST_BACKOFF_MS = 1000;

/** A browser takes 64 KiB of requests from a page that is closing, and any proxy takes as much. */
export const BATCH_BYTES = 60_000;

export interface Item {
  /** Its place among everything that has been queued, from `nextTurn`. */
  turn: number;
  /** The room that it takes in a request. */
  bytes: number;
}

let turns = 0;

/** A number that is higher each time. Browsers' clocks are too coarse to put calls in order. */
export function nextTurn(): number {
  return ++turns;
}

/** The oldest items that fit in one request, and their size. */
export function firstBatch<T extends Item>(items: T[], room = BATCH_BYTES): [T[], number] {
  const batch: T[] = [];
  let bytes = 0;
  for (const item of items) {
    if (batch.length === BATCH_ITEMS || bytes + item.bytes > room) break;
    batch.push(item);
    bytes += item.bytes;
  }
  return [batch, bytes];
}

/** A queue for each program, with one bound over them all. Events share that of `undefined`. */
export class Lanes<ProgramId extends string | undefined, T extends Item> {
  /** Each program's items, oldest first. Those in flight stay here until they are settled. */
  readonly queues = new Map<ProgramId, T[]>();
  closed = false;
  #room: number;
  readonly #send: (programId: ProgramId, batch: T[]) => Promise<boolean>;
  readonly #onEmpty: (() => void) | undefined;
  readonly #watchers = new Set<() => void>();

  /** `send` gets a program's oldest items, and gives false to get them again after a backoff. */
  constructor(
    send: (programId: ProgramId, batch: T[]) => Promise<boolean>,
    capacity: number,
    onEmpty?: () => void,
  ) {
    this.#send = send;
    this.#onEmpty = onEmpty;
    this.#room = capacity;
  }

  /** Queue the item, unless the lanes are full or closed. */
  put(programId: ProgramId, item: T): boolean {
    if (this.closed || !this.#room) return false;
    this.#room--;
    const queue = this.queues.get(programId);
    if (queue) {
      queue.push(item);
    } else {
      const opened = [item];
      this.queues.set(programId, opened);
      // The calls that the running code goes on to make can still join this one.
      queueMicrotask(() => this.#empty(programId, opened));
    }
    return true;
  }

  /** Whether all that was queued by `turn`, for one program or for all, is settled in time. */
  waitPast(turn: number, timeoutMs: number, programId?: ProgramId): Promise<boolean> {
    const isPast = () => {
      const queues = programId === undefined ? this.queues.values() : [this.queues.get(programId)];
      return [...queues].every((queue) => !queue?.[0] || queue[0].turn > turn);
    };
    if (isPast()) return Promise.resolve(true);
    return new Promise((resolve) => {
      const end = (result: boolean) => {
        clearTimeout(timer);
        this.#watchers.delete(watcher);
        resolve(result);
      };
      const watcher = () => isPast() && end(true);
      // A longer delay than this would fire at once.
      const timer = setTimeout(end, Math.min(Math.max(timeoutMs, 0), 2 ** 31 - 1), false);
      this.#watchers.add(watcher);
    });
  }

  /** Stop sending, and return what is left unsettled. */
  stop(): T[] {
    this.closed = true;
    const left = [...this.queues.values()].flatMap((queue) => queue.splice(0));
    this.queues.clear();
    this.#notify();
    return left;
  }

  async #empty(programId: ProgramId, queue: T[]): Promise<void> {
    for (let failures = 0; queue.length; ) {
      // An item that is too large for any batch goes alone.
      const batch = queue.slice(0, firstBatch(queue)[0].length || 1);
      const isSettled = await this.#send(programId, batch).catch((error) => {
        console.error("allocator: could not send a batch", error);
        return false;
      });
      if (isSettled) {
        failures = 0;
        this.#room += queue.splice(0, batch.length).length;
        if (!queue.length) this.queues.delete(programId);
        this.#notify();
      } else if (queue.length) {
        await backOff(++failures);
      }
    }
  }

  #notify(): void {
    if (!this.queues.size) this.#onEmpty?.();
    for (const watcher of this.#watchers) watcher();
  }
}

/** The wait doubles with each failure in a row. Jitter keeps routers from returning all at once. */
function backOff(failures: number): Promise<void> {
  const ceiling = Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), LONGEST_BACKOFF_MS);
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, (ceiling * (1 + Math.random())) / 2);
    // Retries alone must not keep a Node process from ending.
    (timer as { unref?(): void }).unref?.();
  });
}
