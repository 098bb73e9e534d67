import { Failure, type FailureKind, ServerFault } from './failure';
import type { HttpAnswer } from './wire/errand';

const MAX_QUOTE = 200;

/** An HTTP reply, and what it means if it is not the protocol's success. */
export class Reply {
  readonly status: number;
  readonly body: Buffer;
  private readonly headers: HttpAnswer['headers'];

  constructor(
    { status, headers, body }: HttpAnswer,
    readonly from: string,
    private readonly secrets: (string | undefined)[],
  ) {
    this.status = status;
    this.headers = headers;
    this.body = Buffer.from(body);
  }

  get isOk(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  header(name: string): string {
    return String(this.headers[name] ?? '');
  }

  /** The body's fields; none if it is no JSON object. */
  json(): Record<string, unknown> {
    try {
      return Object(JSON.parse(this.body.toString().trim()));
    } catch {
      return {};
    }
  }

  /** The server's words, fit for a log. */
  quote(text: string): string {
    let safe = text;
    for (const secret of this.secrets.flatMap((whole) =>
      whole ? [whole, whole.split(' ').at(-1) ?? whole] : [],
    )) {
      if (secret.length > 3)
        safe = safe.replaceAll(secret, '***').replaceAll(encodeURIComponent(secret), '***');
    }
    return safe
      .replace(/[\p{Cc}\s]+/gu, ' ')
      .trim()
      .slice(0, MAX_QUOTE);
  }

  /** What the status means by HTTP's own rules, unless the protocol knows a better `kind`. */
  failure(kind = this.kind(), message = this.json().message): Failure {
    const words = this.isPage()
      ? ''
      : this.quote(typeof message === 'string' ? message : this.body.toString());
    const parts = [`${this.from} answered ${this.status}${words && ` (${words})`}`, this.cure(kind)];
    const { code } = this.json();
    const answer = typeof code === 'string' ? { code: this.quote(code), message: words } : undefined;
    const pause = this.retryAfterMillis();
    const Type = this.status === 500 && kind === 'uncertain' && pause === 0 ? ServerFault : Failure;
    return new Type(kind, parts.filter(Boolean).join('; '), pause, answer);
  }

  isPage(): boolean {
    return /html/i.test(this.header('content-type')) || /^\s*</.test(this.body.toString('latin1', 0, 64));
  }

  private kind(): FailureKind {
    const { status } = this;
    // A web page in place of the protocol's reply comes from something in between, such as a login portal.
    if (this.isOk) return this.isPage() ? 'unsent' : 'uncertain';
    if (status === 401 || status === 403 || status === 407) return 'credential';
    if (status === 413) return 'tooLarge';
    if ([400, 409, 422].includes(status)) return 'refused';
    return status >= 500 && ![501, 503, 507, 511].includes(status) ? 'uncertain' : 'unsent';
  }

  private cure(kind: FailureKind): string | undefined {
    if (kind === 'credential')
      return 'the credential was refused and the data is kept: check the token, key or secret';
    if (this.isOk) return "that is not the protocol's reply: check the endpoint, its port and any proxy";
    if (this.status < 400) return 'redirects are not followed: set the endpoint to the final address';
    return [404, 405, 415].includes(this.status) ? "check the endpoint's port and path" : undefined;
  }

  private retryAfterMillis(): number {
    const value = this.header('retry-after').trim();
    const now = Date.parse(this.header('date')) || Date.now();
    return Math.max(0, (/^[\d.]+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - now) || 0);
  }
}
