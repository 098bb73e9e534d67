// `node --import otel-sketch/register app.js`: sets everything up from the environment.

/** A preload and an import, or a bundle, may each bring a copy of this package. */
const IS_REGISTERED = Symbol.for('otel-sketch.isRegistered');

if (!Reflect.get(globalThis, IS_REGISTERED)) {
  Reflect.set(globalThis, IS_REGISTERED, true);
  try {
    const {
      registerGlobally,
    }: typeof import('./otel/register/register') = require('./otel/register/register');
    registerGlobally();
  } catch (error) {
    // Not through the API's logger, which may be what could not be loaded.
    console.error(`otel-sketch: cannot start, so no metrics are sent: ${String(error).split('\n')[0]}`);
  }
}

export {};
