// What our sinks and `otel-sketch serve` add to the DaTtSs and statsum protocols. Others ignore it.

/** On a request to `/agg`: its id. statsum has a header of its own for this. */
export const REQUEST_ID_HEADER = 'x-otel-sketch-request-id';

/** On a request: the sender's clock in milliseconds since the epoch, so that a wrong one can be corrected. */
export const SENT_AT_HEADER = 'x-otel-sketch-sent-at';

/** On every reply of a server that applies each request id once. */
export const DEDUPLICATES_HEADER = 'x-otel-sketch-deduplicates';

/** On every reply of a server that reads more than version 1 of our batch: the newest that it reads. */
export const BATCH_VERSION_HEADER = 'x-otel-sketch-batch-version';
