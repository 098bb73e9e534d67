/** What the server refuses beyond. Names, attributes and nesting have their limits with the data model. */
export const LIMITS = {
  /** Of one request, before and after gunzip. */
  bodyBytes: 8 * 1024 * 1024,
  /** Of all the bodies that are being read or stored at one time. */
  bodyBytesInFlight: 128 * 1024 * 1024,
  /** The memory for the points and bins of one request: about 50,000 usual sketches. */
  decodedBytes: 64 * 1024 * 1024,
  projects: 1000,
  connections: 20_000,
  headersMillis: 10_000,
  requestMillis: 30_000,
  /** The stored bytes that one query reads. */
  queryBytes: 2 * 1024 * 1024 * 1024,
  /** The entries in one answer. */
  queryEntries: 20_000,
  queriesAtOnce: 16,
  /** The series of one project in `/metrics`. */
  scrapedSeries: 200_000,
} as const;
