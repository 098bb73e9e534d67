type Ladder = [size: number, label: string][];

const TIME: Ladder = [
  [1e-9, ' ns'],
  [1e-6, ' µs'],
  [1e-3, ' ms'],
  [1, ' s'],
  [60, ' min'],
  [3600, ' h'],
  [86_400, ' d'],
];
const BYTES: Ladder = [' B', ' kB', ' MB', ' GB', ' TB', ' PB'].map((label, power) => [1000 ** power, label]);
const PLAIN: Ladder = ['', 'k', 'M', 'G', 'T'].map((label, power) => [1000 ** power, label]);

/** Each unit that we know, as a ladder and its size there. */
const UNITS = new Map<string, [Ladder, number]>([
  ...Object.entries({
    ns: 1e-9,
    us: 1e-6,
    µs: 1e-6,
    ms: 1e-3,
    s: 1,
    seconds: 1,
    min: 60,
    h: 3600,
    d: 86_400,
  }).map(([unit, size]): [string, [Ladder, number]] => [unit, [TIME, size]]),
  ...Object.entries({
    By: 1,
    bytes: 1,
    kBy: 1e3,
    MBy: 1e6,
    GBy: 1e9,
    KiBy: 2 ** 10,
    MiBy: 2 ** 20,
    GiBy: 2 ** 30,
  }).map(([unit, size]): [string, [Ladder, number]] => [unit, [BYTES, size]]),
]);

const threeDigits = (value: number): number => Number(value.toPrecision(3));

/** `1.2 ms`, `3.4 MB`, `12.5k`; a dash for what is not known. */
export function quantity(value: number | null | undefined, unit = ''): string {
  if (value === null || value === undefined || !Number.isFinite(value)) return '–';
  if (value === 0) return '0';
  const [ladder, size] = UNITS.get(unit) ?? [PLAIN, 1];
  const [step, label] = ladder.findLast(([step]) => threeDigits(Math.abs(value * size)) >= step) ?? ladder[0];
  // `1` and `{request}` say that there is no unit.
  const own =
    ladder !== PLAIN || /^(1?|\{.*\})$/.test(unit) ? '' : unit === '%' ? unit : ` ${unit.slice(0, 12)}`;
  const shown = threeDigits((value * size) / step);
  return ladder === PLAIN && Math.abs(shown) >= 1e6
    ? `${threeDigits(value).toExponential()}${own}`
    : `${shown}${label}${own}`;
}

/** What people type for a unit of the ladders, in lower case. */
const SPELLINGS = new Map(
  Object.entries({
    m: 'min',
    sec: 's',
    μs: 'us',
    b: 'By',
    kb: 'kBy',
    mb: 'MBy',
    gb: 'GBy',
    kib: 'KiBy',
    mib: 'MiBy',
    gib: 'GiBy',
  }),
);

/** `300ms` or `1.5 MB` in a metric's unit, which a bare number already is in. NaN if the units do not go together. */
export function parseQuantity(text: string, unit: string): number {
  const [, digits, typed] = /^\s*(-?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(.*?)\s*$/i.exec(text) ?? [];
  if (!typed || typed === unit) return Number(digits);
  const [ladder, size] = UNITS.get(unit) ?? [PLAIN, 1];
  const known = UNITS.get(typed) ?? UNITS.get(SPELLINGS.get(typed.toLowerCase()) ?? typed.toLowerCase());
  const typedSize =
    known?.[0] === ladder ? known[1] : ladder.find(([, label]) => label.trim() === typed)?.[0];
  // Without the rounding, 300 ms would be 0.30000000000000004 s.
  return Number(((Number(digits) * (typedSize ?? NaN)) / size).toPrecision(12));
}

/** `96%`, `2.5%`, `99.97%`: never 100% or 0% for what is only close to it. */
export function percent(share: number): string {
  if (!Number.isFinite(share)) return '–';
  const fromEnd = 100 * Math.min(share, 1 - share);
  const decimals =
    fromEnd >= 10 || fromEnd <= 0 ? 0 : Math.min(10, Math.max(1, Math.ceil(-Math.log10(fromEnd))));
  return `${Number((100 * share).toFixed(decimals))}%`;
}

export const percentileName = (q: number): string => `p${Number((q * 100).toPrecision(10))}`;

/** In the reader's time zone, on a 24-hour clock. */
export function clock(time: number, ...parts: ('date' | 'time' | 'seconds')[]): string {
  return new Date(time).toLocaleString(undefined, {
    ...(parts.includes('date') && { month: 'short', day: 'numeric' }),
    ...(parts.includes('time') && { hour: '2-digit', minute: '2-digit', hourCycle: 'h23' }),
    ...(parts.includes('seconds') && { second: '2-digit' }),
  });
}

export function rate(value: number | null | undefined, unit = ''): string {
  return Number.isFinite(value) ? `${quantity(value, unit)}/s` : '–';
}

/** `45 s`, `12 min`, `3 h 5 min`, `2 d 4 h`. */
export function duration(millis: number | undefined): string {
  if (millis === undefined) return '–';
  const minutes = Math.floor(millis / 60_000);
  if (minutes < 1) return `${Math.max(0, Math.floor(millis / 1000))} s`;
  if (minutes < 60) return `${minutes} min`;
  const hours = Math.floor(minutes / 60);
  return hours < 24 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

export const whole = (count: number): string => count.toLocaleString('en-US');

const NAMES_SHOWN = 3;

/** `a, b, c and 4 more`. */
export function listed(names: string[]): string {
  const shown = names.slice(0, NAMES_SHOWN).map((name) => name || 'unnamed');
  const more = names.length - shown.length;
  return shown.join(', ') + (more > 0 ? ` and ${whole(more)} more` : '');
}
