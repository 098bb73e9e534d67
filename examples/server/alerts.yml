# Prometheus alerts for the server itself. They expect its /metrics to be scraped under the job `otel-sketch`.
groups:
  - name: otel-sketch
    rules:
      - alert: OtelSketchDown
        expr: up{job="otel-sketch"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The server or its store cannot be reached. Exporters keep their data meanwhile.

      - alert: OtelSketchStoreRefusesWrites
        expr: otel_sketch_server_store_writable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The store takes no writes. The server's log names the cause.

      - alert: OtelSketchForwardingIsLate
        expr: max by (sink) (otel_sketch_server_forwarding_lag_seconds) > 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Closed windows have waited over 10 minutes for the sink {{ $labels.sink }}.

      - alert: OtelSketchFoldingIsLate
        expr: otel_sketch_server_fold_lag_seconds > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Folding is over 5 minutes behind. The server is overloaded, or its log names a failure.

      - alert: OtelSketchDataSetAside
        expr: max(delta(otel_sketch_server_set_aside[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: Stored data could not be read, and was set aside. The server's log names the metric.

      - alert: OtelSketchRefusesRequests
        expr: >
          sum(rate(otel_sketch_server_requests_total{route=~"statsum|dattss|otlp", status!="200"}[10m]))
          / sum(rate(otel_sketch_server_requests_total{route=~"statsum|dattss|otlp"}[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of the senders' requests are refused. The server's log says why.
