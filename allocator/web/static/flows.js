// Courtesies for the forms. Every form works without this file.

// A program is created from the answers that were forecast, never from later ones.
document.getElementById("questions")?.addEventListener("input", () => {
  document.getElementById("stale")?.removeAttribute("hidden");
  document.getElementById("create")?.setAttribute("disabled", "");
});

const chooser = document.querySelector("input[type=file]");

// The server would refuse it too, but only after the wait for the upload.
chooser?.addEventListener("change", () => {
  const limit = Number(chooser.dataset.bytes);
  const size = [...chooser.files].reduce((sum, file) => sum + file.size, 0);
  chooser.setCustomValidity(size > limit ? `The limit is ${limit / 2 ** 20} MiB. Zip the file, or split it.` : "");
  // The new file takes the place of one that the form carries, so that one need not be sent.
  for (const carried of chooser.form.querySelectorAll("[name=carried]")) {
    carried.dataset.text ??= carried.value;
    carried.value = chooser.files.length ? "" : carried.dataset.text;
  }
  if (chooser.reportValidity() && chooser.files.length && "atOnce" in chooser.form.dataset) chooser.form.requestSubmit();
});

// A file may be dropped anywhere on the page, where a browser would otherwise open it.
if (chooser) {
  const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    chooser.classList.add("dropping");
  });
  addEventListener("dragleave", () => chooser.classList.remove("dropping"));
  addEventListener("drop", (event) => {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    chooser.classList.remove("dropping");
    chooser.closest("details")?.setAttribute("open", "");
    const chosen = new DataTransfer();
    for (const file of [...event.dataTransfer.files].slice(0, chooser.multiple ? undefined : 1)) chosen.items.add(file);
    chooser.files = chosen.files;
    for (const type of ["input", "change"]) chooser.dispatchEvent(new Event(type, { bubbles: true }));
  });
}
