const COLOURS = ['#b9bec7', '#7d8594', '#e0a030', '#2563c9'];
const [WIDTH, LEFT, PLOT, BAR] = [760, 60, 620, 11];
const DECADES = [0.01, 0.1, 1, 10, 100, 1000, 10_000, 100_000, 1_000_000];

const xOf = (percent) =>
  Math.round(LEFT + (Math.log10(Math.max(percent, 0.011) / DECADES[0]) / (DECADES.length - 1)) * PLOT);
const label = (percent) => `${Number(percent.toPrecision(2)).toLocaleString('en-US')}%`;
const text = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`;

/** Bars of relative error on a logarithmic axis: a panel for each workload, a group for each quantile. */
export function errorChart(panels, quantiles) {
  const parts = panels[0].rows.flatMap(([name], at) => {
    const x = LEFT + [0, 135, 335, 555][at];
    return [`<rect x="${x}" y="14" width="11" height="11" fill="${COLOURS[at]}"/>`, text(x + 16, 24, name)];
  });
  let y = 56;
  for (const { title, rows } of panels) {
    const height = quantiles.length * (rows.length + 1) * BAR + BAR;
    parts.push(text(LEFT, y, title, 'font-weight="bold"'));
    for (const decade of DECADES) {
      parts.push(
        `<path d="M${xOf(decade)} ${y + 8}v${height}" stroke="${decade === 1 ? '#2563c9' : '#e3e5ea'}"/>`,
      );
      parts.push(text(xOf(decade), y + height + 22, label(decade), 'text-anchor="middle" fill="#666"'));
    }
    quantiles.forEach((quantile, group) => {
      const top = y + 18 + group * (rows.length + 1) * BAR;
      parts.push(text(LEFT - 8, top + 2.4 * BAR, quantile, 'text-anchor="end"'));
      rows.forEach((row, at) => {
        const end = xOf(row[group + 1]);
        parts.push(
          `<rect x="${LEFT}" y="${top + at * BAR}" width="${end - LEFT}" height="${BAR - 1}" fill="${COLOURS[at]}"/>`,
        );
        parts.push(text(end + 4, top + at * BAR + 9, label(row[group + 1]), 'font-size="10"'));
      });
    });
    y += height + 56;
  }
  const frame = `viewBox="0 0 ${WIDTH} ${y - 20}" font-family="sans-serif" font-size="12" fill="#222"`;
  const head = '<title>Relative error of percentiles</title><rect width="100%" height="100%" fill="#fff"/>';
  return `<svg xmlns="http://www.w3.org/2000/svg" ${frame}>${head}\n${parts.join('\n')}\n</svg>\n`;
}
