import { abandonRequests, get, Refused, readSettings, token } from './api.js';
import { detail } from './detail.js';
import { byId, type Screen, setOptions, setText } from './dom.js';
import { showFilters } from './filters.js';
import { askForToken, welcome } from './notices.js';
import { overview } from './overview.js';
import { currentPeriod, isOngoing } from './period.js';
import { currentView, go, linkTo, OVERVIEW } from './view.js';

const REFRESH_MILLIS = 2000;
const LONGEST_REST_MILLIS = 30_000;
/** The page waits this many times as long as the server took, so that a large project does not keep it busy. */
const REST_FACTOR = 4;
const THEME_KEY = 'otel-sketch theme';

const [main, status, problem, controls, filters] = ['main', 'status', 'problem', 'controls', 'filters'].map(
  byId,
);
const projectSelect = byId<HTMLSelectElement>('project');

let shown: { key: string; screen: Screen } | undefined;
let round = 0;
let timer = 0;

function show(key: string, make: () => Screen): Screen {
  if (shown?.key === key) return shown.screen;
  const hadFocus = main.contains(document.activeElement);
  shown?.screen.dispose?.();
  shown = { key, screen: make() };
  main.replaceChildren(shown.screen.element);
  main
    .querySelector<HTMLElement>(hadFocus ? '#token, #search, h1' : '#token')
    ?.focus({ preventScroll: true });
  scrollTo(0, 0);
  return shown.screen;
}

function report(state: 'live' | 'lost' | 'locked', trouble = ''): void {
  status.className = state;
  main.ariaBusy = null;
  setText(status, { live: 'Live', lost: 'Offline', locked: 'Locked' }[state]);
  setText(problem, trouble);
  problem.hidden = trouble === '';
  main.classList.toggle('stale', trouble !== '');
}

async function render(): Promise<void> {
  const [{ projects, empty }] = await Promise.all([
    get<{ projects: string[]; empty: boolean }>('projects'),
    // A server that was away may have other settings now.
    status.className === 'live' || readSettings(),
  ]);
  const view = currentView();
  const project = view.project || (projects.includes('default') ? 'default' : (projects[0] ?? ''));
  setOptions(
    projectSelect,
    [...new Set([...projects, project])].map((name) => [name, name]),
    project,
  );
  controls.hidden = filters.hidden = empty;
  showFilters();
  byId<HTMLAnchorElement>('home').href = linkTo({ ...OVERVIEW, search: '', where: [] });
  document.title = [view.metric, project, 'otel-sketch'].filter(Boolean).join(' · ');
  const key = JSON.stringify([empty, project, view.metric, view.kind, view.unit, view.metric || view.q]);
  await show(key, () => (empty ? welcome : view.metric ? detail : overview)(project)).refresh?.();
}

async function refresh(): Promise<void> {
  clearTimeout(timer);
  const [own, began] = [++round, performance.now()];
  const focused = document.activeElement;
  abandonRequests();
  try {
    await render();
    if (own !== round) return;
    report('live');
    // A link that narrowed the view is gone now, and the keyboard needs a place to go on from.
    if (!focused?.isConnected && document.activeElement === document.body)
      main.querySelector<HTMLElement>('#search, h1')?.focus({ preventScroll: true });
  } catch (error) {
    if (own !== round) return;
    if (error instanceof Refused && (error.status === 401 || (error.status === 403 && token.get()))) {
      const refusal = token.get() ? error.message : '';
      token.clear();
      controls.hidden = filters.hidden = true;
      show(`token ${own}`, () => askForToken(refusal, refresh));
      return report('locked');
    }
    if (error instanceof Refused && error.status < 500) report('live', error.message);
    else
      report(
        'lost',
        `${error instanceof Refused ? error.message : 'The connection to the server is lost'}. What you see may be out of date. Trying again…`,
      );
  }
  const usualRest = isOngoing(currentPeriod()) ? REFRESH_MILLIS : LONGEST_REST_MILLIS;
  const rest = Math.min(Math.max(usualRest, (performance.now() - began) * REST_FACTOR), LONGEST_REST_MILLIS);
  timer = setTimeout(() => document.hidden || refresh(), rest);
}

const prefersDark = matchMedia('(prefers-color-scheme: dark)');
function applyTheme(): void {
  document.documentElement.dataset.theme =
    localStorage.getItem(THEME_KEY) ?? (prefersDark.matches ? 'dark' : 'light');
  if (status.className !== 'locked') void refresh();
}
prefersDark.addEventListener('change', applyTheme);
byId('theme').addEventListener('click', () => {
  localStorage.setItem(THEME_KEY, document.documentElement.dataset.theme === 'dark' ? 'light' : 'dark');
  applyTheme();
});

projectSelect.addEventListener('change', () =>
  go(linkTo({ ...OVERVIEW, where: [], project: projectSelect.value })),
);
addEventListener('popstate', () => {
  main.ariaBusy = 'true';
  void refresh();
});
document.addEventListener(
  'visibilitychange',
  () => document.hidden || status.className === 'locked' || refresh(),
);
document.addEventListener('click', (event) => {
  const link = (event.target as Element).closest('a');
  if (!link?.href || link.target || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(link.href);
});
document.addEventListener('keydown', (event) => {
  if (event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement) return;
  if (event.key === 'Escape' && currentView().metric) go(linkTo(OVERVIEW));
  if (event.key !== '/' || !byId('search')) return;
  event.preventDefault();
  byId('search').focus();
});

applyTheme();
