# Run with: promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: each alert is quiet for 20 healthy minutes, and fires once its fault has lasted
    interval: 1m
    input_series:
      - { series: 'up{job="otel-sketch"}', values: 1+0x20 0+0x20 }
      - { series: otel_sketch_server_store_writable, values: 1+0x20 0+0x20 }
      - { series: 'otel_sketch_server_forwarding_lag_seconds{sink="otlp"}', values: 0+0x20 60+60x20 }
      - { series: 'otel_sketch_server_forwarding_lag_seconds{sink="graphite"}', values: 1+0x41 }
      - { series: otel_sketch_server_fold_lag_seconds, values: 2+0x20 60+60x20 }
      - { series: otel_sketch_server_set_aside, values: 3+0x20 4+0x20 }
      - { series: 'otel_sketch_server_requests_total{route="otlp", status="200"}', values: 0+100x41 }
      - { series: 'otel_sketch_server_requests_total{route="otlp", status="503"}', values: 0+1x20 40+20x20 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 20m, exp_samples: [] }
      - expr: count by (alertname, sink) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="OtelSketchDown"}', value: 1 }
          - { labels: '{alertname="OtelSketchStoreRefusesWrites"}', value: 1 }
          - { labels: '{alertname="OtelSketchForwardingIsLate", sink="otlp"}', value: 1 }
          - { labels: '{alertname="OtelSketchFoldingIsLate"}', value: 1 }
          - { labels: '{alertname="OtelSketchDataSetAside"}', value: 1 }
          - { labels: '{alertname="OtelSketchRefusesRequests"}', value: 1 }
