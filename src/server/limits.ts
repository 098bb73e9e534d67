import { getHeapStatistics } from 'node:v8';

/** What the server refuses beyond. Names, attributes and nesting have their limits with the data model. */
export const LIMITS = {
  /** Of one request, before and after gunzip. */
  bodyBytes: 8 * 1024 * 1024,
  /** Of all the bodies that are being read or stored at one time. */
  bodyBytesInFlight: 128 * 1024 * 1024,
  /** The memory for the objects, lists and numbers of one body, once it is parsed. */
  parsedBytes: 128 * 1024 * 1024,
  /** The memory for the points and bins of one request: about 50,000 usual sketches. */
  decodedBytes: 64 * 1024 * 1024,
  /** Both of these, for all requests at one time. */
  decodedBytesInFlight: 224 * 1024 * 1024,
  /** Of one OTLP point, resource or scope, with all that their lists and maps hold. */
  attributeValues: 10_000,
  /** Of one OTLP point: for each sign of an exponential histogram, and for explicit bounds. */
  exponentialBuckets: 1 << 18,
  explicitBuckets: 1 << 14,
  /** The OTLP exemplars that are looked at: of one point, and of one protobuf request. Others are skipped. */
  exemplarsOfPoint: 256,
  exemplarsOfRequest: 50_000,
  /** What is remembered of the OTLP senders that share a service and a start time. */
  ledgerPageBytes: 16 * 1024 * 1024,
  /** Of all projects together. Each takes about 100 bytes, so they stay within a fifth of the heap. */
  liveSeries: Math.floor(getHeapStatistics().heap_size_limit / 512),
  projects: 1000,
  connections: 20_000,
  headersMillis: 10_000,
  requestMillis: 30_000,
  /** The stored bytes that one query reads. */
  queryBytes: 2 * 1024 * 1024 * 1024,
  /** The entries in one answer. */
  queryEntries: 20_000,
  queriesAtOnce: 16,
  /** What one query holds in memory: on the heap, and as the bins of sketches. */
  queryHeapBytes: 144 * 1024 * 1024,
  queryBinBytes: 256 * 1024 * 1024,
  /** Those that hold more than a 32nd of that. Others wait. */
  largeQueriesAtOnce: 2,
  /** How long a client may take over one part of a long answer, and over all of it. */
  answerPartMillis: 30_000,
  answerMillis: 300_000,
} as const;
