// The statsum client. Start `otel-sketch serve` first, or set STATSUM_URL and JWT_SECRET_KEY.
import { Statsum, staticConfigurer } from 'otel-sketch/statsum';

const { STATSUM_URL = 'http://localhost:4319', JWT_SECRET_KEY = 'unchecked on loopback' } = process.env;
const statsum = new Statsum('default', staticConfigurer(STATSUM_URL, JWT_SECRET_KEY));
const db = statsum.withPrefix('db');

statsum.count('logins');
db.measure('rows', 3, 4, 65);
await db.time('connect', async () => {});
await statsum.flush();
