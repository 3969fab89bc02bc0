// Usage: node evaluate.mjs URL KEY FLAG...
// Evaluates each flag with the provider, and with the library that newer providers are built on.
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";
import { OFREPApi, toResolutionDetails } from "current-ofrep-core";

const [baseUrl, key, ...flags] = process.argv.slice(2);
const options = { baseUrl, headers: [["X-API-Key", key]] };
const context = { targetingKey: "visitor" };
const fallback = { text: "from code" };
const brief = ({ value, variant, reason, errorCode }) => ({ value, variant, reason, errorCode });

await OpenFeature.setProviderAndWait(new OFREPProvider(options));
const found = { provider: [], core: [] };
for (const flag of flags) {
  const details = await OpenFeature.getClient().getObjectDetails(flag, fallback, context);
  found.provider.push(brief(details));
  const reply = await new OFREPApi(options).postEvaluateFlag(flag, { context });
  found.core.push(brief(toResolutionDetails(reply.value, fallback)));
}
console.log(JSON.stringify(found));
