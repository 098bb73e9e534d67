// The DaTtSs driver. Start `otel-sketch serve` first, or set DATTSS_SERVER_HOST and DATTSS_SERVER_PORT.
const dts = require('otel-sketch/dattss').process('api');

dts.agg('requests', '1c');
dts.agg('db.query', '15.3ms');
dts.agg('queue', '42g!');
dts.stop();
