import { conditionsOn, narrowedTo, SERVICE } from './conditions.js';
import { card, h, setChildren, setOptions, setText, wide } from './dom.js';
import { whole } from './format.js';
import { go } from './view.js';

const MAX_LINKS = 12;

const nameOf = (service: string): string => service || 'unnamed';

/** Asks for a service while the figures mix several. */
export class ServicePicker {
  private readonly note = h('span', { class: 'muted' });
  private readonly links = h('span', { class: 'links' });
  private readonly more = h('select', { 'aria-label': 'All services' });
  readonly element = wide(
    card('Pick a service', this.note, h('div', { class: 'services' }, this.links, this.more)),
  );

  constructor() {
    this.element.hidden = true;
    this.more.addEventListener('change', () => go(this.more.value));
  }

  /** The empty name stands for series that have none. */
  show(services: string[]): void {
    this.element.hidden = services.length < 2 || conditionsOn(SERVICE).length > 0;
    if (this.element.hidden) return;
    const choices = services.map((name): [string, string] => [narrowedTo(SERVICE, name) ?? '', nameOf(name)]);
    setText(this.note, `The figures below mix ${whole(services.length)} services.`);
    setChildren(
      this.links,
      choices.slice(0, MAX_LINKS).map(([href, name]) => h('a', { href }, name)),
    );
    this.more.hidden = services.length <= MAX_LINKS;
    setOptions(
      this.more,
      [['', `${whole(services.length - MAX_LINKS)} more…`], ...choices.slice(MAX_LINKS)],
      '',
    );
  }
}
