// What stands between the writers and the server: an HTTP relay on loopback that deals each request its fate.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Agent, createServer, request } from 'node:http';

async function bodyOf(stream) {
  const chunks = [];
  await once(
    stream.on('data', (chunk) => chunks.push(chunk)),
    'end',
  );
  return Buffer.concat(chunks);
}

export class Network {
  /** Where the server listens now. */
  serverUrl;
  #agent = new Agent({ keepAlive: true });
  #relay = createServer({ keepAliveTimeout: 600_000 }, (incoming, response) =>
    this.#take(incoming).then(
      ({ status, headers, body }) => response.writeHead(status, headers).end(body),
      (error) => this.#turn.fail(error),
    ),
  );
  /** Writers report one at a time. */
  #turn;

  async listen() {
    await once(this.#relay.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${this.#relay.address().port}`;
  }

  close() {
    this.#agent.destroy();
    this.#relay.close();
    this.#relay.closeAllConnections();
  }

  /** Runs `send`, and deals its requests a fate. Gives those that were held back, for `deliver`. */
  async carry(fate, send) {
    const held = [];
    await new Promise((resolve, fail) => {
      this.#turn = { fate, held, fail };
      send().then(resolve, fail);
    });
    return held;
  }

  /** Sends a request to the server, which must take it. */
  async deliver({ path, method, headers, body }) {
    const sent = request(this.serverUrl + path, { method, headers, agent: this.#agent });
    const [response] = await once(sent.end(body), 'response');
    const answer = { status: response.statusCode, headers: response.headers, body: await bodyOf(response) };
    assert.equal(answer.status, 200, `${path}: ${answer.body}`);
    return answer;
  }

  async #take(incoming) {
    const { url: path, method, headers } = incoming;
    const taken = { path, method, headers, body: await bodyOf(incoming) };
    const { fate, held } = this.#turn;
    const isOtlp = path === '/v1/metrics';
    if (fate === 'doubled') await this.deliver(taken);
    if (fate === 'doubled' || fate === 'delivered') return this.deliver(taken);
    // A stock exporter would retry a 503 for some seconds before it gives up. After a 500 it does so at once.
    if (fate === 'refused') return { status: isOtlp ? 500 : 503 };
    held.push(taken);
    return { status: 200, body: isOtlp ? '' : '{"code":"PayloadAccepted"}' };
  }
}
