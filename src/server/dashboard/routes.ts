import { readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { extname, join } from 'node:path';
import type { Access } from '../http/access';
import { Refusal } from '../http/refusal';
import { type Answer, json, type Route } from '../http/route';
import type { Retention } from '../windows';

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors'].map((directive) => `${directive} 'none'`),
  "require-trusted-types-for 'script'",
].join('; ');

/** Found when first asked for, so that a bundled server without these files still takes metrics. */
function findFiles(): Map<string, string> {
  const page = join(__dirname, 'page');
  const names = readdirSync(page).filter((name) => extname(name) in TYPES);
  return new Map(names.map((name) => [name, join(page, name)]));
}

/** The page holds no data, so anyone may load it. It then asks the API, with a token if one is needed. */
export function dashboardRoutes(
  access: Access,
  { traceUrl, retention }: { traceUrl?: string; retention: Retention },
): Route[] {
  let files: Map<string, string> | undefined;
  const file = async (name: string): Promise<Answer> => {
    files ??= findFiles();
    const path = files.get(name);
    if (!path) throw new Refusal(404, 'ResourceNotFound', 'There is no such file');
    const headers = { 'content-security-policy': POLICY, 'referrer-policy': 'no-referrer' };
    return { type: TYPES[extname(name)], body: await readFile(path), headers };
  };
  return [
    { name: 'page', method: 'GET', path: '/', handle: () => file('index.html') },
    {
      name: 'page',
      method: 'GET',
      path: '/page/',
      handle: ({ url }) => file(url.pathname.slice('/page/'.length)),
    },
    {
      name: 'dashboard',
      method: 'GET',
      path: '/api/v1/dashboard',
      async handle({ request }) {
        access.grant(request, 'read');
        return json({ traceUrl, retention });
      },
    },
  ];
}
