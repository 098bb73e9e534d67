// Times as people type them. A time with no zone is UTC, as the windows are.
import { MINUTE, parseDuration } from '../windows';

/** Epoch times below this are in seconds: as milliseconds they would be before 1973. */
const MAX_SECONDS = 1e11;

/** In a URL the + of a time zone reads as a space. */
const ZONE = String.raw`(?: ?(?:Z|UTC|GMT))?(?:(?<sign> *[+-]| +)(?<zoneHours>[01]\d|2[0-3]):?(?<zoneMinutes>[0-5]\d)?)?`;
const FRACTION = String.raw`(?:[.,](?<fraction>\d+))?`;
/** `2026-12-19 10:00:00`, and any start of it. */
const EXTENDED = new RegExp(
  String.raw`^(?<year>19[7-9]\d|2\d{3}|\d{4}(?=-))(?:-(?<month>\d\d?)(?:-(?<day>\d\d?)` +
    String.raw`(?:[T ](?<hour>\d\d?)(?::(?<minute>\d\d)(?::(?<second>\d\d)${FRACTION})?)?${ZONE}|Z)?)?)?$`,
  'i',
);
/** `20261219` and `20261219T100000Z`. Ten digits are epoch seconds, and thirteen are milliseconds. */
const COMPACT = new RegExp(
  String.raw`^(?<year>(?:19|20)\d\d)(?<month>\d\d)(?:(?<day>\d\d)` +
    String.raw`(?:[T ]?(?<hour>\d\d)(?<minute>\d\d)(?:(?<second>\d\d)${FRACTION})?${ZONE})?)?$`,
  'i',
);

/** In milliseconds since the epoch; NaN for text that is no time. */
export function parseTime(text: string, now: number): number {
  if (text === 'now') return now;
  if (/^(now)?-/.test(text)) return now - parseDuration(text.replace(/^(now)?-/, ''));
  const fields = (EXTENDED.exec(text) ?? COMPACT.exec(text))?.groups;
  if (fields) return timeOf(fields);
  const number = /^\d+(\.\d*)?(e[+ ]?\d+)?$/i.test(text) ? Number(text.replace(' ', '')) : NaN;
  return number < MAX_SECONDS ? number * 1000 : number;
}

function timeOf(fields: Record<string, string | undefined>): number {
  const number = (name: string, fallback = 0): number => Number(fields[name] ?? fallback);
  const [year, month, day] = [number('year'), number('month', 1) - 1, number('day', 1)];
  const midnight = new Date(Date.UTC(year, month, day));
  // `Date` would take the 30th of February for a day in March.
  if (midnight.getUTCFullYear() !== year || midnight.getUTCMonth() !== month) return NaN;
  const [minute, second] = [number('minute'), number('second')];
  const minutes = number('hour') * 60 + minute;
  if (minute > 59 || second > 59 || minutes > 24 * 60) return NaN;
  const ahead = (number('zoneHours') * 60 + number('zoneMinutes')) * (fields.sign?.endsWith('-') ? -1 : 1);
  const millis = Math.round((second + Number(`0.${fields.fraction ?? 0}`)) * 1000);
  return midnight.getTime() + (minutes - ahead) * MINUTE + millis;
}
