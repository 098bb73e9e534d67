// Scrapes from a process of its own, so that reading is not counted: `scraper.mjs <port> <text|protobuf>`.
import { PROTOBUF, samplesOf, scraperOf, seriesOf } from '../test/support/exposition.mjs';

const NAME = 'http_server_request_duration';
const { get } = scraperOf(`http://127.0.0.1:${process.argv[2]}/metrics`);
const isProtobuf = process.argv[3] === 'protobuf';
let last;

function countsOf({ bytes, text }) {
  if (isProtobuf) return seriesOf(bytes).flatMap(({ name, count }) => (name === NAME ? count : []));
  return samplesOf(text.match(new RegExp(`^${NAME}_count.*`, 'gm')).join('\n')).map(({ value }) => value);
}

process.on('message', async (order) => {
  if (order === 'scrape') {
    last = await get(isProtobuf ? PROTOBUF : undefined);
    process.send(last.bytes.length);
    return;
  }
  const counts = countsOf(last);
  process.send({ series: counts.length, values: counts.reduce((sum, count) => sum + count, 0) });
});
process.send('ready');
