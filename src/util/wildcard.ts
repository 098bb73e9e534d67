/**
 * Matches text that consists of these parts, with anything between them: `a*b` has the parts `a` and `b`. Each part
 * is searched for once, where a regular expression could backtrack for ever.
 */
export function wildcard(parts: readonly string[]): (text: string) => boolean {
  const [first, last, middle] = [parts[0], parts[parts.length - 1], parts.slice(1, -1)];
  if (parts.length === 1) return (text) => text === first;
  return (text) => {
    if (!text.startsWith(first) || !text.endsWith(last)) return false;
    let end = first.length;
    for (const part of middle) {
      const start = text.indexOf(part, end);
      if (start < 0) return false;
      end = start + part.length;
    }
    return end <= text.length - last.length;
  };
}
