# promtool test rules docker/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="rpstream", instance="a"}', values: 1x9 0x50}
      - {series: 'rpstream_searching{instance="a"}', values: 1x9 0x50}
      - {series: 'rpstream_alarms{instance="a"}', values: 0x9 1x50}
      - {series: 'rpstream_gap_seconds_total{instance="a", reason="gated"}', values: 0x9 0+30x50}
      - {series: 'rpstream_gap_seconds_total{instance="b", reason="not observing"}', values: 0+60x60}
      # b has lost lock, and so have all the detectors of the network c.
      - {series: 'rpstream_not_observing{instance="a"}', values: 0x60}
      - {series: 'rpstream_searching{instance="b"}', values: 0x60}
      - {series: 'rpstream_not_observing{instance="b"}', values: 1x60}
      - {series: 'rpstream_searching{instance="c"}', values: 0x60}
      - {series: 'rpstream_not_observing{instance="c"}', values: 1x60}
      - {series: 'rpstream_gap_seconds_total{instance="c", reason="no detector"}', values: 0+60x60}
      - {series: 'rpstream_detector_behind_seconds{instance="a", ifo="L1"}', values: 0x9 90x50}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="RpstreamDown", instance="a"}', value: 1}
          - {labels: '{alertname="RpstreamBlind", instance="a"}', value: 1}
          - {labels: '{alertname="RpstreamAlarm", instance="a"}', value: 1}
          - {labels: '{alertname="RpstreamLosingTime", instance="a"}', value: 1}
          - {labels: '{alertname="RpstreamDetectorBehind", instance="a"}', value: 1}
