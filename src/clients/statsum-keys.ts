/** A name; its parts; or tags, which count under every combination of `tag:value` and `all-tag`. */
export type Key =
  string | number | readonly (Key | null | undefined)[] | { readonly [tag: string]: Key | null | undefined };

const MAX_TAGS = 5;

const isSet = <T>(part: T | null | undefined): part is T => part !== null && part !== undefined;

/** @internal */
export const joinKeys = (...parts: string[]): string => parts.filter(Boolean).join('.');

/** @internal Throws if the key is of tags, or no key at all. */
export function plainKey(key: Key): string {
  if (typeof key === 'string' || typeof key === 'number') return String(key).replace(/^\.+|\.+$/g, '');
  if (Array.isArray(key)) return key.filter(isSet).map(plainKey).join('.');
  throw new TypeError('a key is a string, a number, an array of those, or an object of tags');
}

/** @internal The names that a key stands for. Throws if it is no key. */
export function namesOf(key: Key): string[] {
  if (typeof key !== 'object' || key === null || Array.isArray(key)) return [plainKey(key)];
  const tags = Object.entries(key).filter(([, value]) => isSet(value));
  if (tags.length > MAX_TAGS) throw new RangeError(`a key has at most ${MAX_TAGS} tags`);
  return tags
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .reduce(
      (names, [tag, value]) =>
        names.flatMap((name) =>
          [`${plainKey(tag)}:${plainKey(value as Key)}`, `all-${plainKey(tag)}`].map((part) =>
            joinKeys(name, part),
          ),
        ),
      [''],
    );
}
