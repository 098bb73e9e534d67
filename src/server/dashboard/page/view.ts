// What is shown is all in the URL.

const DEFAULTS = {
  project: '',
  metric: '',
  kind: '',
  unit: '',
  /** The length of a range that ends now. `from` and `to` win over it. */
  range: '1h',
  from: '',
  to: '',
  by: '',
  q: '0.99',
  /** A threshold as it was typed, such as `300ms`. */
  below: '',
  search: '',
};

/** `where` has conditions as the API takes them. */
export type View = typeof DEFAULTS & { where: string[] };

export function currentView(): View {
  const given = new URLSearchParams(location.search);
  return { ...DEFAULTS, ...Object.fromEntries(given), where: given.getAll('where').filter(Boolean) };
}

export function chosenQuantile(): number {
  const q = Number(currentView().q);
  return q > 0 && q < 1 ? q : Number(DEFAULTS.q);
}

export function linkTo(change: Partial<View>): string {
  const view = { ...currentView(), ...change };
  const parameters = new URLSearchParams();
  for (const key of Object.keys(DEFAULTS) as (keyof typeof DEFAULTS)[])
    if (view[key] !== DEFAULTS[key]) parameters.set(key, view[key]);
  for (const condition of new Set(view.where)) parameters.append('where', condition);
  return `?${parameters}`;
}

export const OVERVIEW = { metric: '', kind: '', unit: '', by: '', below: '' };

export function go(link: string): void {
  history.pushState(null, '', link);
  dispatchEvent(new PopStateEvent('popstate'));
}
