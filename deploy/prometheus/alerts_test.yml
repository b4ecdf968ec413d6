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
  # Found by the annotations of the Kubernetes manifest, it is in a job of many pods.
  - interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods",app="streamid",instance="a"}', values: 1x9 0x20}
      - {series: 'up{job="kubernetes-pods",app="other",instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: StreamidDown, eval_time: 8m}
      - alertname: StreamidDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: kubernetes-pods, app: streamid, instance: a, severity: critical}
            exp_annotations: {summary: "streamid does not answer."}
  # Under any other labels it is known by its metrics. Here it stops answering, and then the pod is deleted.
  - interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="a"}', values: 1x9 0x9 stale}
      - {series: 'streamid_build_info{job="pods",instance="a"}', values: 1x9 stale}
      - {series: 'up{job="pods",instance="b"}', values: 0x40}
      - {series: 'streamid_build_info{job="pods",instance="c"}', values: 1x19 stale}
    alert_rule_test:
      - {alertname: StreamidDown, eval_time: 8m}
      - alertname: StreamidDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: pods, instance: a, severity: critical}
            exp_annotations: {summary: "streamid does not answer."}
      - alertname: StreamidDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: streamid, severity: critical}
            exp_annotations: {summary: "streamid does not answer."}
  # A gap that is found at start-up: the counter is 1 when it is first scraped.
  - interval: 1m
    input_series:
      - {series: 'streamid_input_gaps_total{feeder="north",instance="a"}', values: _x10 1x90}
    alert_rule_test:
      - {alertname: StreamidDataLost, eval_time: 8m}
      - alertname: StreamidDataLost
        eval_time: 11m
        exp_alerts:
          - exp_labels: {feeder: north, instance: a, severity: critical}
            exp_annotations: {summary: "Messages of north were lost."}
      - {alertname: StreamidDataLost, eval_time: 80m}
  # The same for a fault in the first batch.
  - interval: 1m
    input_series:
      - {series: 'streamid_internal_errors_total{feeder="north",instance="a"}', values: _x10 1x90}
    alert_rule_test:
      - {alertname: StreamidDataLost, eval_time: 8m}
      - alertname: StreamidDataLost
        eval_time: 11m
        exp_alerts:
          - exp_labels: {feeder: north, instance: a, severity: critical}
            exp_annotations: {summary: "Messages of north were lost."}
      - {alertname: StreamidDataLost, eval_time: 80m}
  # A second gap at the next start-up: the counter is 1 before and after.
  - interval: 1m
    input_series:
      - {series: 'streamid_input_gaps_total{feeder="north",instance="a"}', values: 1x200}
      - {series: 'process_start_time_seconds{instance="a"}', values: 0x99 6000x100}
    alert_rule_test:
      - {alertname: StreamidDataLost, eval_time: 90m}
      - alertname: StreamidDataLost
        eval_time: 105m
        exp_alerts:
          - exp_labels: {feeder: north, instance: a, severity: critical}
            exp_annotations: {summary: "Messages of north were lost."}
      - {alertname: StreamidDataLost, eval_time: 170m}
  # Scrapes that failed an hour ago do not bring an old gap back.
  - interval: 1m
    input_series:
      - {series: 'streamid_input_gaps_total{feeder="north",instance="a"}', values: 1x90 _x20 1x90}
    alert_rule_test:
      - {alertname: StreamidDataLost, eval_time: 165m}
  # After a kill the counter goes back to its snapshot, and the same event is found again. A new one follows.
  - interval: 1m
    input_series:
      - {series: 'streamid_events_total{feeder="north",kind="topology_change"}', values: 5x29 4x2 5x26 6x20}
    alert_rule_test:
      - {alertname: StreamidTopologyChanged, eval_time: 31m}
      - {alertname: StreamidTopologyChanged, eval_time: 35m}
      - {alertname: StreamidTopologyChanged, eval_time: 46m}
      - alertname: StreamidTopologyChanged
        eval_time: 65m
        exp_alerts:
          - exp_labels: {feeder: north, severity: info}
            exp_annotations: {summary: "The topology of north has changed."}
      - {alertname: StreamidTopologyChanged, eval_time: 78m}
  # A feeder comes back from another daemon with an event that was reported there.
  - interval: 1m
    input_series:
      - {series: 'streamid_events_total{feeder="north",kind="topology_change",instance="a"}', values: 0x19 stale _x9 1x20}
      - {series: 'streamid_events_total{feeder="north",kind="topology_change",instance="b"}', values: _x20 0x0 1x8 stale}
    alert_rule_test:
      - alertname: StreamidTopologyChanged
        eval_time: 22m
        exp_alerts:
          - exp_labels: {feeder: north, severity: info}
            exp_annotations: {summary: "The topology of north has changed."}
      - {alertname: StreamidTopologyChanged, eval_time: 40m}
  # After two kills the count of old drops has gone back a little each time.
  - interval: 1m
    input_series:
      - {series: 'streamid_dropped_messages_total{feeder="north",reason="late"}', values: 90000x19 89990 90000x4 89990 90000x30}
      - {series: 'streamid_messages_total', values: 0+1000x60}
    alert_rule_test:
      - {alertname: StreamidDroppingMessages, eval_time: 31m}
      - {alertname: StreamidDroppingMessages, eval_time: 33m}
  - interval: 1m
    input_series:
      - {series: 'streamid_topic_misconfigured{topic="streamid.state"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: StreamidTopicMisconfigured, eval_time: 8m}
      - alertname: StreamidTopicMisconfigured
        eval_time: 15m
        exp_alerts:
          - exp_labels: {topic: streamid.state, severity: warning}
            exp_annotations: {summary: "The settings of the topic streamid.state lose data."}
