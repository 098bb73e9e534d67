// The names of keys within a shard. docs/formats.md lists them.
import { type Lane, type MetricId, TIERS, type Tier } from './store';

/** No project's name starts with one of these. */
const MARKS: Record<Tier, string> = { plain: '', merged: '+', hosts: '@' };

export function laneName({ project, name }: MetricId, tier: Tier): string {
  return `${MARKS[tier]}${project} ${name}`;
}

export function laneOf(text: string, shard: number): Lane {
  const tier = TIERS.findLast((each) => text.startsWith(MARKS[each])) ?? 'plain';
  const space = text.indexOf(' ');
  return { project: text.slice(MARKS[tier].length, space), name: text.slice(space + 1), tier, shard };
}

/** Rows of the tier `hosts` are not forwarded and may expire sooner, so they have an index of their own. */
export function dueIndex(resolution: number, tier: Tier): string {
  return tier === 'hosts' ? `${MARKS.hosts}${resolution}` : String(resolution);
}

/** A lane's rows of one resolution, and their index by start. */
export function rowKeys(lane: string, resolution: number): [rows: string, starts: string] {
  return [`rows:${resolution}:${lane}`, `starts:${resolution}:${lane}`];
}
