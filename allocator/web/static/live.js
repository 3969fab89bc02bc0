// Live updates and a few courtesies. Every page works without this file.

const POLL_MS = 2000;
const TIMEOUT_MS = 30000;
// A page that is slow to make is asked for less often.
const REST_PER_FETCH = 10;

// While a person is deciding or choosing, the page holds still.
const BUSY = "dialog[open], [aria-busy], .selection :checked";

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Change `old` in place until it matches `fresh`. Nodes that stay keep their focus, their
// selection and whatever has been typed into them.
function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh)) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (value === null) old.removeAttribute(name);
    else if (value !== old.getAttribute(name)) old.setAttribute(name, value);
  }

  const spare = new Map();
  for (const child of old.childNodes) {
    if (!spare.has(keyOf(child))) spare.set(keyOf(child), []);
    spare.get(keyOf(child)).push(child);
  }
  const children = [...fresh.childNodes].map((child) => {
    const match = spare.get(keyOf(child))?.shift();
    if (match) morph(match, child);
    return match ?? child;
  });
  for (const child of [...spare.values()].flat()) child.remove();

  // Moving a node would blur it, so the others are moved around the one with the focus.
  let cursor = old.firstChild;
  for (const child of children) {
    if (child === cursor || child.contains(document.activeElement)) cursor = child.nextSibling;
    else old.insertBefore(child, cursor);
  }
}

function keepLive(toggle) {
  const names = { live: "Live", stopped: "Updates off", lost: "Reconnecting…" };
  const stopped = () => toggle.dataset.state === "stopped";
  const held = () => stopped() || document.hidden || document.querySelector(BUSY);

  function show(state) {
    toggle.dataset.state = state;
    toggle.textContent = names[state];
  }

  async function refresh(asked = false) {
    const address = location.href;
    const options = { headers: { "x-live": "1" }, signal: AbortSignal.timeout(TIMEOUT_MS) };
    const response = await fetch(address, options);
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (address !== location.href || (held() && !asked)) return;
    morph(document.querySelector("main"), fresh.querySelector("main"));
  }

  async function poll() {
    const start = performance.now();
    if (!held()) {
      const state = await refresh().then(() => "live", () => "lost");
      if (!stopped()) show(state);
    }
    const rest = Math.min(TIMEOUT_MS, REST_PER_FETCH * (performance.now() - start));
    setTimeout(poll, Math.max(POLL_MS, rest));
  }

  // A link that only opens or closes a part of this page does so without losing the reader's place.
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[data-in-place]");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    history.replaceState(null, "", link.href);
    refresh(true).catch(() => location.reload());
  });

  toggle.addEventListener("click", () => show(stopped() ? "live" : "stopped"));
  toggle.hidden = false;
  show("live");
  setTimeout(poll, POLL_MS);
}

function ask(question, form, button) {
  const dialog = document.getElementById("ask");
  dialog.querySelector("p").textContent = question;
  dialog.querySelector(".primary").textContent = button.textContent;
  dialog.returnValue = "";
  dialog.onclose = () => {
    agreed = dialog.returnValue === "yes";
    if (agreed) form.requestSubmit(button);
    agreed = false;
  };
  dialog.showModal();
}

// A form or a button with a question is sent only once the answer is yes.
let agreed = false;
document.addEventListener("submit", (event) => {
  const { target: form, submitter: button } = event;
  const question = button?.dataset.question ?? form.dataset.question;
  if (question && !agreed) {
    event.preventDefault();
    ask(question, form, button ?? form.querySelector("button"));
  } else if (form.method === "post") {
    form.setAttribute("aria-busy", "true");
  }
});

// Without HTTPS there is no clipboard, so the text is selected for the reader to copy.
document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-copy]");
  if (!button) return;
  const source = document.getElementById(button.dataset.copy);
  if (source.select) source.select();
  else getSelection().selectAllChildren(source);
  if (!navigator.clipboard) return;
  await navigator.clipboard.writeText(source.value ?? source.textContent);
  button.dataset.name ??= button.textContent;
  button.textContent = "Copied";
  setTimeout(() => (button.textContent = button.dataset.name), POLL_MS);
});

// One box ticks every row of a list, and follows the rows in turn.
document.addEventListener("change", ({ target }) => {
  const all = target.form?.querySelector("[data-tick-all]");
  if (!all) return;
  const boxes = [...target.form.querySelectorAll("li [type=checkbox]")];
  const everyPage = target.form.elements.every_page;
  if (target === all || target === everyPage) for (const box of boxes) box.checked = target.checked;
  all.checked = boxes.every((box) => box.checked);
  all.indeterminate = !all.checked && boxes.some((box) => box.checked);
  if (everyPage && !all.checked) everyPage.checked = false;
});

// The back button may bring a page back just as it was left.
addEventListener("pageshow", () => {
  for (const form of document.querySelectorAll("[aria-busy]")) form.removeAttribute("aria-busy");
});

const toggle = document.getElementById("live");
if (toggle) keepLive(toggle);
