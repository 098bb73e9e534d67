// Accepts every request, and tells its parent how many bytes came since it last asked.
import { createServer } from 'node:http';

let bytes = 0;
const server = createServer((request, response) => {
  request
    .on('data', (part) => (bytes += part.length))
    .on('end', () => response.end('{"code":"PayloadAccepted"}'));
});
server.listen(0, '127.0.0.1', () => process.send(`http://127.0.0.1:${server.address().port}`));
process.on('disconnect', () => process.exit());
process.on('message', () => {
  process.send(bytes);
  bytes = 0;
});
