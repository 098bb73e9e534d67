// The sink's own HTTP server. Nothing of it holds the process, and none of its failures reaches the application.
import { createServer, type RequestListener, type Server } from 'node:http';
import { later } from '../../util/loop';

const RETRY_MILLIS = 1000;
const MAX_CONNECTIONS = 64;
const SILENT_MILLIS = 60_000;
const LAST_PORT = 65_535;

export interface Address {
  host: string | undefined;
  /** It takes the first that is free of the `ports` from this one on. */
  port: number;
  ports: number;
}

export class Listener {
  private readonly server: Server;
  private nextPort: number;
  private hasComplained = false;
  private isClosed = false;
  private cancelTry: () => void;

  constructor(
    private readonly address: Address,
    onRequest: RequestListener,
    private readonly complain: (message: string) => void,
  ) {
    this.nextPort = address.port;
    this.server = createServer(onRequest).unref();
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = SILENT_MILLIS;
    this.server.on('connection', (socket) => socket.unref());
    this.server.on('error', (error) => this.onError(error));
    this.server.on('listening', () => this.isClosed && this.server.close());
    // A sink that this one replaces lets go of the port within this turn.
    this.cancelTry = later(() => this.listen(), 0);
  }

  close(): void {
    this.isClosed = true;
    this.cancelTry();
    this.server.close();
    this.server.closeAllConnections();
  }

  private listen(): void {
    // Without `exclusive`, the workers of a cluster would answer on one port in turn, each with its own totals.
    this.server.listen({ host: this.address.host, port: this.nextPort, exclusive: true });
  }

  /** It keeps trying, as the process that has the port may be one that is about to end. */
  private onError(error: NodeJS.ErrnoException): void {
    if (this.isClosed) return;
    if (this.server.listening) {
      this.complain(`cannot accept a scrape: ${error.message}`);
      return;
    }
    const { port, ports } = this.address;
    const isTaken = error.code === 'EADDRINUSE';
    if (isTaken && this.nextPort < Math.min(port + ports - 1, LAST_PORT)) {
      this.nextPort++;
      this.listen();
      return;
    }
    const hint = isTaken ? '. Each process needs a port of its own (see ports)' : '';
    if (!this.hasComplained) this.complain(`cannot be scraped yet: ${error.message}${hint}`);
    this.hasComplained = true;
    this.nextPort = port;
    this.cancelTry = later(() => this.listen(), RETRY_MILLIS);
  }
}
