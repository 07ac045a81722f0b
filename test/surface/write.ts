import { writeFileSync } from "node:fs";
import { declarations } from "./declarations.js";
import { LISTING, listing } from "./listing.js";

writeFileSync(LISTING, await listing(declarations()));
