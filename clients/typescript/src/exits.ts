/** Noticing that the page or the process is about to go, while reports are still buffered. */

export interface Holder {
  /** The page is hidden, and may never run again. `isFinal` says that it surely will not. */
  leavePage(isFinal: boolean): void;
  /** Node has nothing left to do but retry. */
  leaveProcess(): void;
}

interface NodeProcess {
  versions?: { node?: string };
  on(event: "beforeExit", listener: () => void): void;
}

const holders = new Set<Holder>();
let isListening = false;
let page: "shown" | "suspended" | "gone" = "shown";

/** Listen, if nothing does yet. This comes before any report, which may be made in `pagehide`. */
export function listenForExit(): void {
  if (isListening) return;
  isListening = true;
  if ("document" in globalThis) {
    document.addEventListener("visibilitychange", leaveIfHidden);
    addEventListener("pagehide", (event) => {
      page = event.persisted ? "suspended" : "gone";
      leaveIfHidden();
    });
    addEventListener("pageshow", () => {
      page = "shown";
    });
  }
  const { process } = globalThis as { process?: NodeProcess };
  if (process?.versions?.node) {
    process.on("beforeExit", () => {
      for (const holder of holders) holder.leaveProcess();
    });
  }
}

/** Say that the holder has one more report. On a hidden page, that is sent off straight away. */
export function hold(holder: Holder): void {
  holders.add(holder);
  if (isHidden()) queueMicrotask(leaveIfHidden);
}

/** Say that the holder has no reports, so that it can be collected if its caller lets go of it. */
export function release(holder: Holder): void {
  holders.delete(holder);
}

function isHidden(): boolean {
  return page !== "shown" || globalThis.document?.visibilityState === "hidden";
}

function leaveIfHidden(): void {
  if (!isHidden()) return;
  for (const holder of holders) holder.leavePage(page === "gone");
}
