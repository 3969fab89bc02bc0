/** Calling the caller's own functions, whose faults must not become the client's. */

/** The callback is not awaited, so it may await `close`. It may throw, or reject. */
export function notify<T>(
  name: string,
  callback: ((news: T) => unknown) | undefined,
  news: T,
): void {
  (async () => callback?.(news))().catch((error) => {
    console.error(`allocator: ${name} threw`, error);
  });
}
