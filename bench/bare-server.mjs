// The least that any server must do with a statsum request: read it, and parse it.
import { createServer } from 'node:http';

const server = createServer((request, response) => {
  const parts = [];
  request.on('data', (part) => parts.push(part));
  request.on('end', () => response.end(`{"counters":${JSON.parse(Buffer.concat(parts)).counters.length}}`));
});
server.listen(0, '127.0.0.1', () => console.log(`listening on http://127.0.0.1:${server.address().port}`));
