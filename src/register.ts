// `node --import otel-sketch/register app.js`: sets everything up from the environment.
import { registerGlobally } from './otel/global';

registerGlobally();
