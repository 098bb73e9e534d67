// Writers that have a start in common, but no stream, cannot be told from the parts of a report that a Collector has
// split. So they share an account, which remembers whose each stream is.
import type { Account, Holder, Writer } from './ledger';

/** Past this, an account forgets whose the streams are that have been silent longest. */
const MAX_SHARERS = 31;

/** The latest first. */
export function holdersOf({ writer, streams, sharers = [] }: Account): Holder[] {
  return [{ writer, streams }, ...sharers];
}

export function streamsIn(account: Account): number[] {
  const held = holdersOf(account).flatMap(({ streams = [] }) => streams);
  return [...held, ...Object.keys(account.totals).map(Number)];
}

/** Makes a writer the holder of these streams. The others stay with those who had them. */
export function handOver(account: Account, writer: Writer, taken: ReadonlySet<number>): void {
  const sharers = holdersOf(account)
    .map(({ writer, streams = [] }) => ({ writer, streams: streams.filter((stream) => !taken.has(stream)) }))
    .filter(({ streams }) => streams.length > 0);
  account.writer = writer;
  account.streams = taken.size > 0 ? [...taken] : undefined;
  account.sharers = sharers.length > 0 ? sharers.slice(0, MAX_SHARERS) : undefined;
}
