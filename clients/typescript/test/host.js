// Runs driver.js on each line of standard input: in Node, or with the argument "edge" in Vercel's
// edge runtime, which has the web's globals and none of Node's.

import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import vm from "node:vm";

const DRIVER = new URL("driver.js", import.meta.url).href;

async function loadInEdgeRuntime() {
  const { EdgeVM } = await import("@edge-runtime/vm");
  const { context } = new EdgeVM();
  const modules = new Map();
  const load = (identifier) => {
    if (!modules.has(identifier)) {
      const source = readFileSync(new URL(identifier), "utf8");
      modules.set(identifier, new vm.SourceTextModule(source, { context, identifier }));
    }
    return modules.get(identifier);
  };
  const driver = load(DRIVER);
  await driver.link((name, from) => load(new URL(name, from.identifier).href));
  await driver.evaluate();
  return driver.namespace;
}

const { obey } = await (process.argv[2] === "edge" ? loadInEdgeRuntime() : import(DRIVER));
for await (const line of createInterface({ input: process.stdin })) console.log(await obey(line));
