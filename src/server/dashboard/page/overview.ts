import { type Entry, get, type MetricList, type Process, serverNow } from './api.js';
import { card, h, type Screen, setText, wide } from './dom.js';
import { COLUMNS, type Family, familyOf } from './figures.js';
import { duration, whole } from './format.js';
import { silentSection } from './silent.js';
import { Table } from './table.js';
import { currentView, linkTo } from './view.js';

/** statsum's clients may be silent for 90 s. */
const SILENT_MILLIS = 100_000;
const TITLES: Record<Family, string> = {
  timers: 'Timers and distributions',
  counters: 'Counters',
  gauges: 'Gauges',
};

const isLive = ({ lastSeen }: Process): boolean => serverNow() - lastSeen < SILENT_MILLIS;

function metricSection(family: Family): { element: HTMLElement; show(entries: Entry[]): void } {
  const link = {
    title: 'metric',
    text: ({ name }: Entry) => name,
    href: ({ name, kind, unit }: Entry) => linkTo({ metric: name, kind, unit }),
  };
  const table = new Table([link, ...COLUMNS[family]], {
    key: ({ name, kind, unit }) => JSON.stringify([name, kind, unit]),
    rowClass: ({ emphasis }) => (emphasis ? 'emphasised' : ''),
    pageSize: 25,
  });
  const count = h('span', { class: 'muted' });
  const element = card(TITLES[family], count, table.element);
  element.hidden = true;
  return {
    element: family === 'timers' ? wide(element) : element,
    show(entries) {
      const own = entries.filter((entry) => familyOf(entry) === family);
      table.show([...own.filter(({ emphasis }) => emphasis), ...own.filter(({ emphasis }) => !emphasis)]);
      setText(count, whole(own.length));
      element.hidden = own.length === 0;
    },
  };
}

function processSection(): { element: HTMLElement; show(processes: Process[]): void } {
  const key = ({ name, host, instance }: Process): string => `${name} ${host} ${instance}`;
  const table = new Table<Process>(
    [
      { title: 'process', text: ({ name, host }) => `${name || 'unnamed'}${host && ` on ${host}`}` },
      { title: 'uptime', text: ({ uptime }) => duration(uptime) },
      {
        title: 'last heard',
        text: ({ lastSeen }) => `${duration(serverNow() - lastSeen)} ago`,
        class: 'dot',
      },
    ],
    { key, rowClass: (process) => (isLive(process) ? 'live' : 'muted'), pageSize: 8 },
  );
  const count = h('span', { class: 'muted' });
  const element = wide(card('Processes', count, table.element));
  element.hidden = true;
  return {
    element,
    show(processes) {
      table.show(processes.toSorted((a, b) => +isLive(b) - +isLive(a) || (key(a) < key(b) ? -1 : 1)));
      setText(count, `${whole(processes.filter(isLive).length)} live of ${whole(processes.length)}`);
      element.hidden = processes.length === 0;
    },
  };
}

export function overview(project: string): Screen {
  const search = h('input', {
    type: 'search',
    id: 'search',
    class: 'wide',
    'aria-label': 'Search metrics',
    placeholder: 'Search metrics (press /)',
  });
  search.value = currentView().search;
  const sections = (Object.keys(TITLES) as Family[]).map(metricSection);
  const processes = processSection();
  const silent = silentSection(project);
  const note = h('p', { class: 'muted wide' }, 'Loading…');
  let found: MetricList = { metrics: [], truncated: false, services: [] };

  const show = (): void => {
    const words = search.value.toLowerCase().split(/\s+/);
    const matching = found.metrics.filter(({ name }) =>
      words.every((word) => name.toLowerCase().includes(word)),
    );
    for (const section of sections) section.show(matching);
    const none = found.metrics.length > 0 ? 'No metric matches.' : 'No metric was heard in this time.';
    setText(
      note,
      matching.length === 0 ? none : `Only the first ${whole(found.metrics.length)} metrics are listed.`,
    );
    note.hidden = matching.length > 0 && !found.truncated;
  };
  search.addEventListener('input', () => {
    history.replaceState(null, '', linkTo({ search: search.value }));
    show();
  });

  return {
    element: h(
      'div',
      { class: 'grid' },
      search,
      note,
      silent.element,
      ...sections.map(({ element }) => element),
      processes.element,
    ),
    async refresh() {
      const parameters = { project, from: `-${currentView().range}` };
      const [metrics, heard] = await Promise.all([
        get<MetricList>('metrics', { ...parameters, q: '0.5,0.99', services: 'true' }),
        get<{ processes: Process[] }>('processes', parameters),
      ]);
      found = metrics;
      show();
      processes.show(heard.processes);
      silent.show(heard.processes.filter(isLive), found);
    },
  };
}
