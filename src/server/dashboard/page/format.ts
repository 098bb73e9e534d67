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
  return `${threeDigits((value * size) / step)}${label}${own}`;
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
