/** How metrics are put to Prometheus, by whichever way they reach it. */
export interface PrometheusOptions {
  /** Which kinds of histogram to give. A format that has no native histograms gets classic ones in any case. */
  histograms?: 'both' | 'native' | 'classic';
  /**
   * The `le` of classic buckets. A list serves the histograms that advise none. Lists by metric name, with `*`
   * as a wildcard, win over advice; the first that matches is taken.
   */
  boundaries?: readonly number[] | Readonly<Record<string, readonly number[]>>;
  /** The most buckets of a native histogram. One that needs more halves its resolution. The default is no limit. */
  maxBuckets?: number;
  /** Whether a name ends in its unit, as in `_seconds`. OTel's specification has it so; its Node exporter does not. */
  unitSuffixes?: boolean;
  /** Leaves out the labels `otel_scope_name`, `otel_scope_version` and `otel_scope_schema_url`. */
  withoutScopeInfo?: boolean;
  /** Leaves out `target_info`, which holds the resource. */
  withoutTargetInfo?: boolean;
  /** A series ends when nothing is recorded in it for this long. The default is an hour. */
  idleMillis?: number;
  /** Past this many series, new ones are counted in their metric's overflow series. The default is 50,000. */
  maxSeries?: number;
}
