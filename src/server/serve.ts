import { distinctNames } from '../delivery/pipeline';
import { SteadyClock } from './clock';
import { dashboardRoutes } from './dashboard/routes';
import { Deleter } from './fold/delete';
import { deleteRoute } from './fold/delete-route';
import { Folder } from './fold/fold';
import { Upkeep } from './fold/upkeep';
import { Forwarder } from './forward/forwarder';
import { namingFor } from './forward/names';
import { Health } from './health';
import { Access } from './http/access';
import { Listener } from './http/listener';
import type { Route } from './http/route';
import { Log } from './log';
import { configureServer, type ServerConfig, type ServerOptions } from './options';
import { addOwnMetrics } from './own-metrics';
import { readRoutes } from './read/routes';
import { RedisStore } from './store/redis';
import { connectRedis } from './store/redis-client';
import { SqliteStore } from './store/sqlite';
import { openInFolder, openInMemory } from './store/sqlite-file';
import type { Store } from './store/store';
import { sealsOf } from './store/store';
import { Unpacker } from './store/stored';
import { dattssRoute } from './take/dattss';
import { Intake } from './take/intake';
import { otlpRoute } from './take/otlp/route';
import { statsumRoute } from './take/statsum';

/** A running server. */
export interface Server {
  /** Such as `http://127.0.0.1:4319`. */
  url: string;
  /** Lets the requests that have begun finish, and then closes the store. */
  close(): Promise<void>;
}

/** Starts what `otel-sketch serve` runs. Rejects with the cause if an option is invalid or it cannot start. */
export async function serve(options: ServerOptions = {}): Promise<Server> {
  const config = configureServer(options);
  const log = new Log(config.log);
  const store = await openStore(config, log);
  const seals = await sealsOf(store).catch(() => []);
  const clock = new SteadyClock(Math.max(0, ...seals));
  const unpacker = new Unpacker(store, log);
  const folder = new Folder(store, unpacker, config.retention['5m']);
  const upkeep = new Upkeep({ store, folder, clock, log }, config.retention, config.hostRetention);
  const names = distinctNames(config.sinks);
  const forwarders = config.sinks.map((sink, at) => {
    const naming = namingFor(sink, config.naming);
    return new Forwarder(names[at], sink, { ...config, naming, store, unpacker, clock, log });
  });
  const stop = async (): Promise<void> => {
    await Promise.all([upkeep, ...forwarders].map((job) => job.stop()));
    await store.close();
  };
  try {
    const access = new Access(config.secret, config.previousSecret);
    const intake = new Intake(store, clock, config);
    const health = new Health(store, upkeep, forwarders);
    const routes: Route[] = [
      statsumRoute(access, intake),
      dattssRoute(access, intake),
      otlpRoute(access, intake, store),
      ...readRoutes({
        store,
        unpacker,
        access,
        retention: config.retention,
        hostRetention: config.hostRetention,
        addOwnMetrics: (exposition) =>
          addOwnMetrics(exposition, { listener, access, intake, upkeep, forwarders, health }),
      }),
      deleteRoute(access, new Deleter(store, folder, unpacker, config.hostRetention), log),
      ...health.routes(),
      ...dashboardRoutes(access, config),
    ];
    const { tlsCertificate: cert, tlsKey: key } = config;
    const listener = new Listener(routes, log, cert && key ? { cert, key } : undefined);
    const url = await listener.listen(config.port, config.host);
    let closing: Promise<void> | undefined;
    return { url, close: () => (closing ??= listener.drain().then(stop)) };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function openStore(config: ServerConfig, log: Log): Promise<Store> {
  if (config.store) return new RedisStore(await connectRedis(config.store, log), log);
  const database = config.data ? await openInFolder(config.data, log) : openInMemory(config.maxMemory);
  return new SqliteStore(database, log);
}
