// What can be checked without a server. tests/client runs the client against a real one.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { Client, visitorHash } from "../dist/index.js";
import { BATCH_BYTES, firstBatch } from "../dist/lanes.js";

test("a setting that can never work is refused by name", () => {
  const urls = ["", "127.0.0.1:8080", "localhost:8080", "/path", "http://a,b", "http://u:p@a"];
  for (const url of urls) assert.throws(() => new Client(url), /url must be like/);
  for (const timeoutMs of [0, NaN, Infinity, "250"]) {
    assert.throws(() => new Client(undefined, { timeoutMs }), /timeoutMs is/);
  }
  assert.throws(() => new Client(undefined, { maxBufferedOutcomes: 0 }), /maxBufferedOutcomes/);
  assert.throws(() => new Client(undefined, { apiKey: "a\nb" }), /API key/);
});

test("an id or a value of the wrong type throws", () => {
  const client = new Client();
  for (const id of [undefined, null, 7.5, 2 ** 53, true, {}]) {
    assert.throws(() => client.assign("shop", id), /visitorId must be text or a safe integer/);
    assert.throws(() => client.report("shop", id), /visitorId must be text or a safe integer/);
  }
  assert.throws(() => client.report("shop", "ada", "1"), /value must be a number/);
  assert.throws(() => client.track("purchase", "ada", "1"), /value must be a number/);
  assert.throws(() => client.track("purchase", undefined), /visitorId must be text/);
  const attributes = { tags: ["a"] };
  assert.throws(() => client.assign("shop", "ada", { attributes }), /attribute "tags" must be/);
});

test("a program id cannot change the path of a request", async (t) => {
  const fetch = t.mock.method(globalThis, "fetch", () => assert.fail());
  t.mock.method(console, "warn", () => {});
  const drops = [];
  const client = new Client(undefined, { onDrop: (drop) => drops.push(drop.cause) });
  for (const programId of ["", "..", "a/b", "a?b", "\ud800"]) {
    assert.match((await client.assign(programId, 7n)).error, /^NOT_FOUND/);
    client.report(programId, 7n);
  }
  await client.close();
  assert.deepEqual([drops, fetch.mock.callCount()], [Array(5).fill("refused"), 0]);
});

test("onDrop may throw, or wait for the client to close", async (t) => {
  const logged = t.mock.method(console, "error", () => {});
  t.mock.method(console, "warn", () => {});
  const closed = [];
  const client = new Client(undefined, {
    async onDrop({ visitorId }) {
      if (visitorId === "ada") throw new Error("a mistake in the callback");
      closed.push(await client.close().then(() => visitorId));
    },
  });
  client.report("no such id", "ada");
  client.report("no such id", "bob");
  await client.flush();
  await client.close();
  await new Promise(setImmediate);
  assert.deepEqual([closed, logged.mock.callCount()], [["bob"], 1]);
});

test("events are kept while the server is too old to know them", async (t) => {
  t.mock.method(console, "warn", () => {});
  const error = { status: "NOT_FOUND", message: "no such route", field: "" };
  const fetch = t.mock.method(globalThis, "fetch", async () =>
    Response.json({ error }, { status: 404 }),
  );
  const client = new Client(undefined, { onDrop: assert.fail });
  client.track("purchase", "ada");
  assert.equal(await client.flush(50), false);
  fetch.mock.mockImplementation(async () =>
    Response.json({ results: ["OUTCOME_RESULT_RECORDED"] }),
  );
  assert.equal(await client.flush(), true);
});

test("the hash refuses what is no salt", () => {
  assert.throws(() => visitorHash("ada", "0".repeat(32)), /salt must be the 32 digits/);
});

test("a batch is bounded in items and in bytes", () => {
  const items = (bytes) => Array(3000).fill({ turn: 0, bytes });
  assert.equal(firstBatch(items(2))[0].length, 1000);
  assert.equal(firstBatch(items(100))[0].length, BATCH_BYTES / 100);
});

test("the package has the project's version, and no dependency", () => {
  const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
  const { version, dependencies } = JSON.parse(read("../package.json"));
  assert.ok(read("../../../allocator/__init__.py").includes(`__version__ = "${version}"`));
  assert.equal(dependencies, undefined);
});
