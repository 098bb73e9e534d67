export type { KafkaOffset, PathwayPoint } from './buckets';
export { DataStreams, type Passage } from './data-streams';
export type { DataStreamsOptions } from './options';
export { type EdgeTags, getPathway, type Pathway } from './pathway';
export { DataStreamsPropagator } from './propagator';
