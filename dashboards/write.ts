import { mkdirSync, writeFileSync } from "node:fs";
import { FILES } from "./dashboards.js";

const folder = new URL("json/", import.meta.url);
mkdirSync(folder, { recursive: true });
for (const [name, content] of Object.entries(FILES)) writeFileSync(new URL(name, folder), content);
