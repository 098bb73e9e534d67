// `node --import otel-sketch/register app.js`: sets everything up from the environment.
import { registerGlobally } from './otel/global';

const watch = registerGlobally();

// From version 1.10, an ES module gets another copy of the API than `require` does. This import is under way
// before the application's, so it is ready first. Where it cannot work, as in Jest, there is no such copy.
import('@opentelemetry/api').then(
  ({ metrics }) => metrics && watch(metrics),
  () => {},
);
