type Child = Node | string | false | undefined;

/** Strings become text, and never markup. */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Record<string, string> = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child !== false && child !== undefined));
  return element;
}

export function byId<Element extends HTMLElement>(id: string): Element {
  return document.getElementById(id) as Element;
}

/** Leaves equal text alone, so that a selection survives and a screen reader stays quiet. */
export function setText(element: Element, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** Lets a long name wrap after its dots, and not in the middle of a word. */
export function setName<Named extends Element>(element: Named, name: string): Named {
  if (element.textContent !== name)
    element.replaceChildren(
      ...name.split(/(?<=\.)(?!\d)/).flatMap((part, at) => (at > 0 ? [h('wbr'), part] : part)),
    );
  return element;
}

/** Leaves an unchanged list alone, so that an open one stays open. */
export function setOptions(
  select: HTMLSelectElement,
  options: [value: string, label: string][],
  chosen: string,
): void {
  if (
    JSON.stringify(Array.from(select.options, ({ value }) => value)) !==
    JSON.stringify(options.map(([value]) => value))
  ) {
    select.replaceChildren(...options.map(([value, label]) => h('option', { value }, label)));
  }
  if (select.value !== chosen) select.value = chosen;
}

/** Leaves equal content alone, and keeps the focus at its place among the links if the content is new. */
export function setChildren(element: Element, children: HTMLElement[]): void {
  const isSame = (child: HTMLElement, at: number): boolean => child.isEqualNode(element.children[at]);
  if (children.length === element.children.length && children.every(isSame)) return;
  const focusable = (): HTMLElement[] => Array.from(element.querySelectorAll('a[href], button'));
  const focused = focusable().indexOf(document.activeElement as HTMLElement);
  element.replaceChildren(...children);
  focusable()[focused]?.focus({ preventScroll: true });
}

export function card(title: string | HTMLElement, aside: Child, ...content: Child[]): HTMLElement {
  const heading = typeof title === 'string' ? h('h2', {}, title) : title;
  return h('section', { class: 'card' }, h('div', { class: 'head' }, heading, aside), ...content);
}

export function wide(element: HTMLElement): HTMLElement {
  element.classList.add('wide');
  return element;
}

/** What fills the page. `refresh` is called again and again while it is shown. */
export interface Screen {
  element: HTMLElement;
  refresh?(): Promise<void>;
  dispose?(): void;
}
