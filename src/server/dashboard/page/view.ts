// What is shown is all in the URL.

export const RANGES = {
  '15m': { label: '15 minutes', step: 1 },
  '1h': { label: 'hour', step: 1 },
  '6h': { label: '6 hours', step: 5 },
  '24h': { label: '24 hours', step: 15 },
  '7d': { label: '7 days', step: 60 },
};

const DEFAULTS = { project: '', metric: '', kind: '', unit: '', range: '1h', by: '', search: '' };

export type View = Omit<typeof DEFAULTS, 'range'> & { range: keyof typeof RANGES };

export function currentView(): View {
  const view = { ...DEFAULTS, ...Object.fromEntries(new URLSearchParams(location.search)) };
  return { ...view, range: Object.hasOwn(RANGES, view.range) ? (view.range as View['range']) : '1h' };
}

export function linkTo(change: Partial<View>): string {
  const view = { ...currentView(), ...change };
  const changed = Object.entries(DEFAULTS).flatMap(([key, usual]) => {
    const value = view[key as keyof View];
    return value === usual ? [] : [[key, value]];
  });
  return `?${new URLSearchParams(changed)}`;
}

export const OVERVIEW = { metric: '', kind: '', unit: '', by: '' };

export function go(link: string): void {
  history.pushState(null, '', link);
  dispatchEvent(new PopStateEvent('popstate'));
}
