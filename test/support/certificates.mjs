import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './harness.mjs';

/** A new self-signed certificate for loopback and `metrics.test`, made by the `openssl` command. */
export function certificate(t) {
  const folder = scratch(t);
  const [certPath, keyPath] = ['cert.pem', 'key.pem'].map((name) => join(folder, name));
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test -addext';
  const names = 'subjectAltName=IP:127.0.0.1,DNS:metrics.test';
  execFileSync('openssl', [...request.split(' '), names, '-out', certPath, '-keyout', keyPath], {
    stdio: 'pipe',
  });
  return { certPath, keyPath, cert: readFileSync(certPath, 'utf8'), key: readFileSync(keyPath, 'utf8') };
}
