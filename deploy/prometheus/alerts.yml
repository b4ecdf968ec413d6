# docs/operations.md says what to do about each.
groups:
  - name: streamid
    rules:
      - alert: StreamidDown
        # A daemon is known by its job, by its pod's label, or by the metrics that it gave before.
        expr: |
          up{job="streamid"} == 0
          or up{app="streamid"} == 0
          or (up == 0 and on (job, instance) last_over_time(streamid_build_info[1d]))
          or (absent(up{job="streamid"}) unless on () (up{app="streamid"} or streamid_build_info))
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "streamid does not answer."}
      - alert: StreamidStalled
        expr: streamid_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The consumer makes no progress."}
      - alert: StreamidNotReady
        expr: streamid_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "streamid cannot read from or write to Kafka."}
      - alert: StreamidStateBlocked
        expr: streamid_state_blocked == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The stored state of {{ $labels.feeder }} cannot be used."}
      - alert: StreamidDataLost
        # A loss at start-up comes before the first scrape, so a counter that is new counts as having risen from 0.
        expr: |
          increase(streamid_input_gaps_total[1h]) > 0
          or (streamid_input_gaps_total > 0 unless last_over_time(streamid_input_gaps_total[1d] offset 1h))
          or (streamid_input_gaps_total > 0 and on (job, instance) time() - process_start_time_seconds < 3600)
          or increase(streamid_internal_errors_total[1h]) > 0
          or (streamid_internal_errors_total > 0 unless last_over_time(streamid_internal_errors_total[1d] offset 1h))
          or (streamid_internal_errors_total > 0 and on (job, instance) time() - process_start_time_seconds < 3600)
        labels: {severity: critical}
        annotations: {summary: "Messages of {{ $labels.feeder }} were lost."}
      - alert: StreamidTopicMisconfigured
        expr: max by (topic) (streamid_topic_misconfigured) == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The settings of the topic {{ $labels.topic }} lose data."}
      - alert: StreamidSnapshotOld
        expr: streamid_snapshot_age_seconds > 1800 and streamid_last_frame_age_seconds < 300
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The state of {{ $labels.feeder }} is not being saved."}
      - alert: StreamidFallingBehind
        expr: streamid_consumer_lag_messages > 100000 and deriv(streamid_consumer_lag_messages[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The lag on partition {{ $labels.partition }} is growing."}
      - alert: StreamidFeedSilent
        expr: min by (feeder) (streamid_last_frame_age_seconds) > 300
        labels: {severity: warning}
        annotations: {summary: "No usable message has come for {{ $labels.feeder }}."}
      - alert: StreamidDroppingMessages
        # After a kill the counts go back to their snapshot, which rate() would take for a restart from 0.
        expr: sum by (feeder, reason) (delta(streamid_dropped_messages_total[10m])) > on () group_left () 0.01 * sum(increase(streamid_messages_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 1 % of the messages are dropped as {{ $labels.reason }}."}
      - alert: StreamidFeederSplit
        expr: sum by (feeder) (increase(streamid_dropped_messages_total{reason="wrong_partition"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Messages of {{ $labels.feeder }} arrive on several partitions."}
      - alert: StreamidUnreliable
        expr: max by (feeder) (streamid_status{status="unreliable"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The data do not fit the estimate of {{ $labels.feeder }}."}
      - alert: StreamidStillCollecting
        expr: min by (feeder) (streamid_status{status="collecting"}) == 1
        for: 1d
        labels: {severity: info}
        annotations: {summary: "{{ $labels.feeder }} has been collecting for a day."}
      - alert: StreamidSensorFault
        expr: streamid_channel_faulty == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.channel }} of {{ $labels.feeder }} is faulty."}
      - alert: StreamidTopologyChanged
        # The count must pass its earlier peak, since after a kill it goes back and the same events are found again.
        expr: |
          max by (feeder) (streamid_events_total{kind="topology_change"})
          > max by (feeder) (max_over_time(streamid_events_total{kind="topology_change"}[6h] offset 15m))
        labels: {severity: info}
        annotations: {summary: "The topology of {{ $labels.feeder }} has changed."}
