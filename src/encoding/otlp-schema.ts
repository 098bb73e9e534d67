// The part of OTLP that we write and read. The names are those of its JSON encoding, so that one reader serves both.
import { parse, type Type } from 'protobufjs';

export const ROUTE = '/v1/metrics';
export const PROTOBUF_TYPE = 'application/x-protobuf';
export const [DELTA, CUMULATIVE] = [1, 2];

// What nests deeper than a list of values stays bytes, so that no message can be deep. So does an exemplar,
// which then costs only itself if it is damaged.
const SCHEMA = `
  syntax = "proto3";
  message Request { repeated ResourceMetrics resourceMetrics = 1; }
  message Response { PartialSuccess partialSuccess = 1; }
  message PartialSuccess { int64 rejectedDataPoints = 1; string errorMessage = 2; }
  message Status { int32 code = 1; string message = 2; }

  message ResourceMetrics { Resource resource = 1; repeated ScopeMetrics scopeMetrics = 2; }
  message Resource { repeated Pair attributes = 1; }
  message ScopeMetrics { Scope scope = 1; repeated Metric metrics = 2; }
  message Scope { string name = 1; string version = 2; repeated Pair attributes = 3; }
  message Pair { string key = 1; Value value = 2; }
  message Value {
    oneof value {
      string stringValue = 1; bool boolValue = 2; int64 intValue = 3; double doubleValue = 4;
      List arrayValue = 5; bytes kvlistValue = 6; bytes bytesValue = 7;
    }
  }
  message List { repeated Item values = 1; }
  message Pairs { repeated Pair values = 1; }
  message Item {
    oneof value {
      string stringValue = 1; bool boolValue = 2; int64 intValue = 3; double doubleValue = 4;
      bytes arrayValue = 5; bytes kvlistValue = 6; bytes bytesValue = 7;
    }
  }

  message Metric {
    string name = 1; string description = 2; string unit = 3;
    oneof data {
      Numbers gauge = 5; Numbers sum = 7; Histograms histogram = 9;
      ExponentialHistograms exponentialHistogram = 10; Summaries summary = 11;
    }
  }
  message Numbers { repeated NumberPoint dataPoints = 1; int32 aggregationTemporality = 2; bool isMonotonic = 3; }
  message Histograms { repeated HistogramPoint dataPoints = 1; int32 aggregationTemporality = 2; }
  message ExponentialHistograms { repeated ExponentialPoint dataPoints = 1; int32 aggregationTemporality = 2; }
  message Summaries { repeated SummaryPoint dataPoints = 1; }

  message NumberPoint {
    fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3;
    oneof value { double asDouble = 4; sfixed64 asInt = 6; }
    repeated Pair attributes = 7; uint32 flags = 8;
  }
  message HistogramPoint {
    fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3; fixed64 count = 4; optional double sum = 5;
    repeated fixed64 bucketCounts = 6; repeated double explicitBounds = 7; repeated Pair attributes = 9;
    repeated bytes exemplars = 8; uint32 flags = 10; optional double min = 11; optional double max = 12;
  }
  message ExponentialPoint {
    repeated Pair attributes = 1; fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3; fixed64 count = 4;
    optional double sum = 5; sint32 scale = 6; fixed64 zeroCount = 7; Buckets positive = 8; Buckets negative = 9;
    uint32 flags = 10; optional double min = 12; optional double max = 13; double zeroThreshold = 14;
    repeated bytes exemplars = 11;
  }
  message Exemplar {
    fixed64 timeUnixNano = 2; oneof value { double asDouble = 3; sfixed64 asInt = 6; }
    bytes spanId = 4; bytes traceId = 5;
  }
  message Buckets { sint32 offset = 1; repeated uint64 bucketCounts = 2; }
  message SummaryPoint {
    fixed64 startTimeUnixNano = 2; fixed64 timeUnixNano = 3; fixed64 count = 4; double sum = 5;
    repeated Pair attributes = 7; uint32 flags = 8;
  }`;

const { root } = parse(SCHEMA);
root.resolveAll();

export type MessageName = 'Request' | 'Response' | 'Status' | 'List' | 'Pairs' | 'Exemplar';
export const typeOf = (name: MessageName): Type => root.lookupType(name);

export function encodeMessage(name: MessageName, message: object): Uint8Array {
  return typeOf(name).encode(message).finish();
}

/** As its JSON encoding would parse, but with 64-bit integers as numbers. Throws if it is damaged. */
export function decodeMessage(name: MessageName, bytes: Uint8Array): Record<string, unknown> {
  return typeOf(name).toObject(typeOf(name).decode(bytes), { longs: Number, bytes: String });
}
