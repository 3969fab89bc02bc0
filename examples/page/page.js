// A static page that lets allocator choose the words on its button.

import { Client } from "experiment-allocator-client";

import settings from "./settings.js";

const PROGRAM_ID = "shop-button";
const DEFAULT = { button: "Add to basket" };

const allocator = new Client(settings.url, settings);

localStorage.visitor ??= crypto.randomUUID();
const visitorId = localStorage.visitor;

const { payload, reason } = await allocator.assign(PROGRAM_ID, visitorId, { default: DEFAULT });
const button = document.querySelector("button");
// A payload is whatever a team submitted, so it goes in as text and never as markup.
button.textContent = payload.button ?? DEFAULT.button;
button.dataset.reason = reason;
button.hidden = false;

// The form leaves this page at once, and the client sends the outcome as it goes.
button.form.addEventListener("submit", () => allocator.report(PROGRAM_ID, visitorId));
