# promtool test rules alerts_test.yml. Each alert is quiet at first, and then fires.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="streamid"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: StreamidDown, eval_time: 8m}
      - alertname: StreamidDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"job": "streamid", "severity": "critical"}
            exp_annotations: {summary: "streamid does not answer."}
  - interval: 1m
    input_series:
      - {series: 'streamid_stalled', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: StreamidStalled, eval_time: 8m}
      - alertname: StreamidStalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"severity": "critical"}
            exp_annotations: {summary: "The consumer makes no progress."}
  - interval: 1m
    input_series:
      - {series: 'streamid_ready', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: StreamidNotReady, eval_time: 8m}
      - alertname: StreamidNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {"severity": "critical"}
            exp_annotations: {summary: "streamid cannot read from or write to Kafka."}
  - interval: 1m
    input_series:
      - {series: 'streamid_state_blocked{feeder="north"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: StreamidStateBlocked, eval_time: 8m}
      - alertname: StreamidStateBlocked
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "critical"}
            exp_annotations: {summary: "The stored state of north cannot be used."}
  - interval: 1m
    input_series:
      - {series: 'streamid_input_gaps_total{feeder="north"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: StreamidDataLost, eval_time: 8m}
      - alertname: StreamidDataLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "critical"}
            exp_annotations: {summary: "Messages of north were lost."}
  - interval: 1m
    input_series:
      - {series: 'streamid_snapshot_age_seconds{feeder="north"}', values: 0+60x60}
      - {series: 'streamid_last_frame_age_seconds{feeder="north"}', values: 1x60}
    alert_rule_test:
      - {alertname: StreamidSnapshotOld, eval_time: 8m}
      - alertname: StreamidSnapshotOld
        eval_time: 40m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "warning"}
            exp_annotations: {summary: "The state of north is not being saved."}
  - interval: 1m
    input_series:
      - {series: 'streamid_consumer_lag_messages{partition="0"}', values: 0+20000x60}
    alert_rule_test:
      - {alertname: StreamidFallingBehind, eval_time: 8m}
      - alertname: StreamidFallingBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {"partition": "0", "severity": "warning"}
            exp_annotations: {summary: "The lag on partition 0 is growing."}
  - interval: 1m
    input_series:
      - {series: 'streamid_last_frame_age_seconds{feeder="north"}', values: 0x9 0+60x20}
    alert_rule_test:
      - {alertname: StreamidFeedSilent, eval_time: 8m}
      - alertname: StreamidFeedSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "warning"}
            exp_annotations: {summary: "No usable message has come for north."}
  - interval: 1m
    input_series:
      - {series: 'streamid_dropped_messages_total{feeder="north",reason="late"}', values: 0x9 0+50x40}
      - {series: 'streamid_messages_total', values: 0+1000x50}
    alert_rule_test:
      - {alertname: StreamidDroppingMessages, eval_time: 8m}
      - alertname: StreamidDroppingMessages
        eval_time: 40m
        exp_alerts:
          - exp_labels: {"feeder": "north", "reason": "late", "severity": "warning"}
            exp_annotations: {summary: "Over 1 % of the messages are dropped as late."}
  - interval: 1m
    input_series:
      - {series: 'streamid_dropped_messages_total{feeder="north",reason="wrong_partition"}', values: 0x9 0+5x20}
    alert_rule_test:
      - {alertname: StreamidFeederSplit, eval_time: 8m}
      - alertname: StreamidFeederSplit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "warning"}
            exp_annotations: {summary: "Messages of north arrive on several partitions."}
  - interval: 1m
    input_series:
      - {series: 'streamid_status{feeder="north",status="unreliable"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: StreamidUnreliable, eval_time: 8m}
      - alertname: StreamidUnreliable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "warning"}
            exp_annotations: {summary: "The data do not fit the estimate of north."}
  - interval: 1m
    input_series:
      - {series: 'streamid_status{feeder="north",status="collecting"}', values: 1x1500}
    alert_rule_test:
      - {alertname: StreamidStillCollecting, eval_time: 8m}
      - alertname: StreamidStillCollecting
        eval_time: 1450m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "info"}
            exp_annotations: {summary: "north has been collecting for a day."}
  - interval: 1m
    input_series:
      - {series: 'streamid_channel_faulty{feeder="north",channel="b7.i"}', values: _x10 1x20}
    alert_rule_test:
      - {alertname: StreamidSensorFault, eval_time: 8m}
      - alertname: StreamidSensorFault
        eval_time: 20m
        exp_alerts:
          - exp_labels: {"feeder": "north", "channel": "b7.i", "severity": "warning"}
            exp_annotations: {summary: "b7.i of north is faulty."}
  - interval: 1m
    input_series:
      - {series: 'streamid_events_total{feeder="north",kind="topology_change"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: StreamidTopologyChanged, eval_time: 8m}
      - alertname: StreamidTopologyChanged
        eval_time: 15m
        exp_alerts:
          - exp_labels: {"feeder": "north", "severity": "info"}
            exp_annotations: {summary: "The topology of north has changed."}
