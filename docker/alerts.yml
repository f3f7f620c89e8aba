# Prometheus alert rules for a job named rpstream. docs/operations.md says what to do about each alarm.
groups:
  - name: rpstream
    rules:
      - alert: RpstreamDown
        expr: up{job="rpstream"} == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      # A lock loss is not the search's fault. The wait allows for a new PSD once the lock is back.
      - alert: RpstreamBlind
        expr: rpstream_searching == 0 unless rpstream_not_observing == 1
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} would miss a merger; /health says why"}
      - alert: RpstreamAlarm
        expr: rpstream_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has an alarm; /health names it"}
      - alert: RpstreamLosingTime
        expr: sum without (reason) (rate(rpstream_gap_seconds_total{reason!~"not observing|no detector"}[30m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} leaves over a tenth of the time unsearched"}
      - alert: RpstreamDetectorBehind
        expr: rpstream_detector_behind_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.ifo }} is over a minute behind its network"}
