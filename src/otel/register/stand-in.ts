// Offers a MeterProvider to every copy of the API, and leaves the application free to register what it likes.
//
// The first copy to register anything puts its version into a shared object, and all other versions are then
// refused. A second MeterProvider is refused too. So we register nothing. We put accessors there, which give
// our provider to whoever reads, and show an empty place to whoever registers. A registration always begins by
// assigning the shared object to its global again, which is how the two are told apart.
import type { MeterProvider } from '@opentelemetry/api';
import { API_KEY, type ApiGlobals, apiGlobals } from '../../delivery/api-globals';
import { versionOfCaller } from './api-version';

/** Every copy reads from an object whose minor version is at least its own. */
const ANY_VERSION = '1.999.0';
/** The most widely installed one, for a copy whose version cannot be found. */
const LIKELY_VERSION = '1.9.0';

export interface StandIn {
  /** Runs a registration by our own copy of the API, which must not decide the version for the application. */
  withoutClaim(register: () => void): void;
}

/** `onProvider` gets each provider that the application sets. */
export function standIn(
  ours: () => MeterProvider | undefined,
  onProvider: (theirs: MeterProvider) => void,
): StandIn {
  const { version: registered, metrics, ...others } = apiGlobals() ?? ({} as Partial<ApiGlobals>);
  let version = registered;
  let theirs = metrics as MeterProvider | undefined;
  let isRegistering = false;

  const globals = {
    ...others,
    get version(): string {
      return version ?? ANY_VERSION;
    },
  };
  const offerProvider = (): void => {
    Object.defineProperty(globals, 'metrics', {
      configurable: true,
      enumerable: true,
      get: () => (isRegistering ? theirs : (theirs ?? ours())),
      set(provider: MeterProvider) {
        theirs = provider;
        if (provider !== ours()) onProvider(provider);
      },
    });
  };
  offerProvider();

  function beginRegistration(assigned: unknown): void {
    if (assigned !== globals) {
      // Someone resets the API, as tests do.
      Object.defineProperty(globalThis, API_KEY, { value: assigned, configurable: true, writable: true });
      return;
    }
    version ??= versionOfCaller(beginRegistration) ?? LIKELY_VERSION;
    isRegistering = true;
    // `metrics.disable()` has deleted the accessor.
    if (!('metrics' in globals)) {
      theirs = undefined;
      offerProvider();
    }
  }
  Object.defineProperty(globalThis, API_KEY, {
    configurable: true,
    enumerable: true,
    get() {
      isRegistering = false;
      return globals;
    },
    set: beginRegistration,
  });

  return {
    withoutClaim(register) {
      const before = version;
      version = undefined;
      try {
        register();
      } finally {
        version = before;
      }
    },
  };
}
