// Anyone can read this file, so the key must be a public one.
export default { url: "http://127.0.0.1:8080", apiKey: "", timeoutMs: 1000 };
