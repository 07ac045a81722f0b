// `/docs`: RapiDoc, served from this package, on the namespace's OpenAPI document.

import { readFileSync } from "node:fs";
import type { HttpExchange } from "../http/exchange.js";

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>respack</title>
<link rel="icon" href="data:,">
<style>
  :root { color-scheme: light dark }
  body { margin: 0; height: 100vh; display: flex; flex-direction: column; font: 14px system-ui, sans-serif }
  form { display: flex; gap: 8px; align-items: center; padding: 8px 16px; border-bottom: 1px solid #8884 }
  rapi-doc { flex: 1; min-height: 0; width: 100% }
</style>
<form><label>Token <input name="token" type="password" autocomplete="off"></label><button>Use</button><output role="alert"></output></form>
<rapi-doc render-style="read" color-scheme="system" show-header="false" allow-authentication="false" allow-server-selection="false"
  update-route="false" mcp="none"></rapi-doc>
<script type="module" src="docs/page.js"></script>
</html>`;

const SCRIPT = String.raw`import "./viewer.js";

const form = document.querySelector("form");
const viewer = document.querySelector("rapi-doc");
// A header is bytes, and the gateway reads them as UTF-8.
const token = () => String.fromCharCode(...new TextEncoder().encode(form.token.value));

// The viewer reads a description as Markdown and HTML, and an app's descriptions are plain text.
function escapeDescriptions(node, key) {
  if (typeof node !== "object" || node === null) return;
  const names = key === "properties" || key === "$defs";
  for (const [name, value] of Object.entries(node)) {
    if (typeof value === "string" && name === "description") node[name] = value.replace(/[!-/:-@[-\x60{-~]/g, "\\$&");
    else if (names || !["const", "enum", "examples"].includes(name)) escapeDescriptions(value, names ? "" : name);
  }
}

async function load() {
  const response = await fetch("openapi.json", { headers: form.token.value ? { authorization: "Bearer " + token() } : {} });
  const body = await response.json();
  if (!response.ok) throw new Error(body.message);
  escapeDescriptions(body);
  await viewer.loadSpec({ ...body, servers: [{ url: new URL(".", location.href).href.slice(0, -1) }] });
  viewer.setApiKey("token", token());
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const output = form.querySelector("output");
  load().then(() => (output.value = ""), (error) => (output.value = error.message));
});

form.token.value = new URLSearchParams(location.search).get("token") ?? "";
history.replaceState(null, "", location.pathname);
form.requestSubmit();
`;

const POLICY =
  "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'";
const SCRIPT_TYPE = "text/javascript; charset=utf-8";

export const DOCS_PATHS: readonly string[] = ["/docs", "/docs/page.js", "/docs/viewer.js"];

let viewer: Buffer | undefined;

export function answerDocs(exchange: HttpExchange, path: string): void {
  exchange.headers.push("content-security-policy", POLICY, "referrer-policy", "strict-origin");
  if (path === "/docs") exchange.send(200, "text/html; charset=utf-8", PAGE);
  else if (path === "/docs/page.js") exchange.send(200, SCRIPT_TYPE, SCRIPT);
  else {
    // The build copies the viewer into this folder.
    viewer ??= readFileSync(new URL("../rapidoc/rapidoc-min.js", import.meta.url));
    exchange.send(200, SCRIPT_TYPE, viewer);
  }
}
