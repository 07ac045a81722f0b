// A throwaway authority and certificates, made with openssl.

import { execFileSync } from "node:child_process";

/** Writes ca.pem, and name.pem with name.key for each name, into a project folder. */
export function certify(folder, ...names) {
  const openssl = (line) => execFileSync("openssl", line.split(" "), { cwd: folder.path, stdio: "pipe" });
  const fresh = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
  if (folder.read("ca.pem") === "") openssl(`${fresh} -subj /CN=authority -keyout ca.key -out ca.pem`);
  for (const name of names) {
    const extensions = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1,DNS:localhost";
    openssl(`${fresh} -subj /CN=${name} ${extensions} -CA ca.pem -CAkey ca.key -keyout ${name}.key -out ${name}.pem`);
  }
}
