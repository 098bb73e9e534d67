import { type Entry, get, type MetricList, type Process, serverNow } from './api.js';
import { conditionsOn, SERVICE } from './conditions.js';
import { card, h, type Screen, setText, wide } from './dom.js';
import { columnQuantiles, columnsOf, type Family, familyOf } from './figures.js';
import { suggestFilters } from './filters.js';
import { duration, whole } from './format.js';
import { currentPeriod, isOngoing } from './period.js';
import { scopeOf } from './scope.js';
import { ServicePicker } from './services.js';
import { silentSection } from './silent.js';
import { Sparklines } from './sparklines.js';
import { Table } from './table.js';
import { currentView, linkTo } from './view.js';

/** statsum's clients may be silent for 90 s. */
const SILENT_MILLIS = 100_000;
const TYPING_PAUSE_MILLIS = 250;
const TITLES: Record<Family, string> = {
  timers: 'Timers and distributions',
  counters: 'Counters',
  gauges: 'Gauges',
};

const isLive = ({ lastSeen }: Process): boolean => serverNow() - lastSeen < SILENT_MILLIS;

interface MetricSection {
  element: HTMLElement;
  table: Table<Entry>;
  show(entries: Entry[]): void;
}

function metricSection(family: Family, sparklines: Sparklines, onMore: () => void): MetricSection {
  const link = {
    title: 'metric',
    text: ({ name }: Entry) => name,
    href: ({ name, kind, unit }: Entry) => linkTo({ metric: name, kind, unit }),
  };
  const table = new Table([link, sparklines.column(family), ...columnsOf(family)], {
    key: ({ name, kind, unit }) => JSON.stringify([name, kind, unit]),
    rowClass: ({ emphasis }) => (emphasis ? 'emphasised' : ''),
    pageSize: 25,
    onMore,
  });
  const count = h('span', { class: 'muted' });
  const element = card(TITLES[family], count, table.element);
  element.hidden = true;
  return {
    element: family === 'timers' ? wide(element) : element,
    table,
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
  const services = new ServicePicker();
  const sparklines = new Sparklines(project);
  const sections = (Object.keys(TITLES) as Family[]).map((family) =>
    metricSection(family, sparklines, drawNewRows),
  );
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
    const none =
      found.metrics.length > 0
        ? 'No metric matches.'
        : `No metric was heard in this time${currentView().where.length > 0 ? ' under these filters' : ''}.`;
    setText(
      note,
      matching.length === 0 ? none : `Only the first ${whole(found.metrics.length)} metrics are listed.`,
    );
    note.hidden = matching.length > 0 && !found.truncated;
  };
  async function drawSparklines(): Promise<void> {
    await sparklines.load(sections.flatMap(({ table }) => table.visible));
    show();
  }
  let typing = 0;
  function drawNewRows(): void {
    clearTimeout(typing);
    // If it fails, the next refresh says why.
    typing = setTimeout(() => drawSparklines().catch(() => undefined), TYPING_PAUSE_MILLIS);
  }
  search.addEventListener('input', () => {
    history.replaceState(null, '', linkTo({ search: search.value }));
    show();
    drawNewRows();
  });

  return {
    element: h(
      'div',
      { class: 'grid' },
      services.element,
      search,
      note,
      silent.element,
      ...sections.map(({ element }) => element),
      processes.element,
    ),
    async refresh() {
      if (search.value !== currentView().search) search.value = currentView().search;
      const scope = scopeOf(project);
      const [metrics, heard] = await Promise.all([
        get<MetricList>('metrics', { ...scope, q: columnQuantiles().join(), services: 'true' }),
        get<{ processes: Process[] }>('processes', { ...scope, where: conditionsOn(SERVICE, 'host.name') }),
      ]);
      found = metrics;
      show();
      services.show(found.services);
      suggestFilters([{ key: SERVICE, values: found.services.filter(Boolean) }]);
      processes.show(heard.processes);
      // Under a filter or in the past, a process without metrics is no sign of a missing instrument.
      if (currentView().where.length === 0 && isOngoing(currentPeriod()))
        silent.show(heard.processes.filter(isLive), found);
      else silent.element.hidden = true;
      await drawSparklines();
    },
    dispose: () => clearTimeout(typing),
  };
}
