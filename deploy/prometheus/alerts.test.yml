# promtool test rules alerts.test.yml. Each series has a sample a minute.
rule_files: [alerts.yml]
evaluation_interval: 30s
tests:
  - name: A daemon that stays away alerts; one lost scrape or another job does not
    interval: 1m
    input_series:
      - {series: 'up{job="deadtime",instance="a"}', values: 1 0 0 0}
      - {series: 'up{job="deadtime",instance="b"}', values: 1 1 1 0}
      - {series: 'up{job="node",instance="c"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: DaemonDown, exp_alerts: []}
      - eval_time: 3m
        alertname: DaemonDown
        exp_alerts:
          - exp_labels: {severity: critical, job: deadtime, instance: a}
            exp_annotations:
              summary: The daemon at a does not answer.
              action: Check that each PLC has taken over, then read the daemon's log and start it.
      - {eval_time: 6m, alertname: DaemonMissing, exp_alerts: []}

  - name: No target at all
    interval: 1m
    input_series:
      - {series: 'up{job="node"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: DaemonMissing, exp_alerts: []}
      - eval_time: 6m
        alertname: DaemonMissing
        exp_alerts:
          - exp_labels: {severity: critical, job: deadtime}
            exp_annotations:
              summary: Prometheus has no target in the job deadtime.
              action: Check the scrape config and that the daemon is deployed.

  - name: Three restarts alert, one does not
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="deadtime",instance="a"}', values: 1 1 2 2 3 3 4}
      - {series: 'process_start_time_seconds{job="deadtime",instance="b"}', values: 1 1 2 2 2 2 2}
    alert_rule_test:
      - {eval_time: 5m, alertname: DaemonRestarting, exp_alerts: []}
      - eval_time: 6m
        alertname: DaemonRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: deadtime, instance: a}
            exp_annotations:
              summary: The daemon at a keeps restarting.
              action: Read its log for a watchdog time-out, a failed probe or a memory limit.

  - name: A dead device is one alert, whatever follows from it
    interval: 1m
    input_series:
      - {series: 'deadtime_device_up{device="plc1"}', values: 1 0x20}
      - {series: 'deadtime_link_errors_total{device="plc1"}', values: 0+30x21}
      - {series: 'deadtime_scans_total{device="plc1"}', values: 60x21}
      - {series: 'deadtime_scans_missed_total{device="plc1"}', values: 0+60x21}
      - {series: 'deadtime_alarm{loop="TIC101",alarm="no_link"}', values: 1x21}
    alert_rule_test:
      - {eval_time: 1m, alertname: DeviceDown, exp_alerts: []}
      - eval_time: 20m
        alertname: DeviceDown
        exp_alerts:
          - exp_labels: {severity: critical, device: plc1}
            exp_annotations:
              summary: Device plc1 does not answer, so its loops are in hold.
              action: Check the PLC and the network, and run `deadtime check`. Then select auto again.
      - {eval_time: 10m, alertname: LinkUnstable, exp_alerts: []}
      - {eval_time: 20m, alertname: ScansMissed, exp_alerts: []}
      - {eval_time: 20m, alertname: LoopAlarm, exp_alerts: []}
      - {eval_time: 20m, alertname: BadSignal, exp_alerts: []}

  - name: A link that drops three times alerts, whether or not a scrape sees it down
    interval: 1m
    input_series:
      - {series: 'deadtime_device_up{device="brief"}', values: 1x6}
      - {series: 'deadtime_link_errors_total{device="brief"}', values: 0 0 1 1 2 2 3}
      - {series: 'deadtime_device_up{device="long"}', values: 1 0 1 0 1 0 1}
      - {series: 'deadtime_link_errors_total{device="long"}', values: 0+9x6}
      - {series: 'deadtime_device_up{device="once"}', values: 1 0 0 0 0 1 1}
      - {series: 'deadtime_link_errors_total{device="once"}', values: 0 9 18 27 36 40 40}
    alert_rule_test:
      - {eval_time: 5m, alertname: LinkUnstable, exp_alerts: []}
      - eval_time: 6m
        alertname: LinkUnstable
        exp_alerts:
          - exp_labels: {severity: warning, device: brief}
            exp_annotations:
              summary: The link to brief keeps dropping.
              action: Check the cable and the PLC's connection limit, or raise the device's timeout.
          - exp_labels: {severity: warning, device: long}
            exp_annotations:
              summary: The link to long keeps dropping.
              action: Check the cable and the PLC's connection limit, or raise the device's timeout.

  - name: More than one scan in a hundred is missed
    interval: 1m
    input_series:
      - {series: 'deadtime_device_up{device="slow"}', values: 1x20}
      - {series: 'deadtime_scans_total{device="slow"}', values: 0+570x20}
      - {series: 'deadtime_scans_missed_total{device="slow"}', values: 0+30x20}
      - {series: 'deadtime_device_up{device="fine"}', values: 1x20}
      - {series: 'deadtime_scans_total{device="fine"}', values: 0+597x20}
      - {series: 'deadtime_scans_missed_total{device="fine"}', values: 0+3x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: ScansMissed, exp_alerts: []}
      - eval_time: 15m
        alertname: ScansMissed
        exp_alerts:
          - exp_labels: {severity: warning, device: slow}
            exp_annotations:
              summary: Device slow misses 5% of its scans.
              action: Lengthen the scan, or move loops to another daemon. `deadtime check` times the PLC.

  - name: Each alarm of the daemon has one alert
    interval: 1m
    input_series:
      - {series: 'deadtime_service_alarm{instance="a",alarm="rival"}', values: 0 1x9}
      - {series: 'deadtime_service_alarm{instance="a",alarm="storage"}', values: 0 1x9}
      - {series: 'deadtime_service_alarm{instance="a",alarm="certificate"}', values: 0 1x9}
      - {series: 'deadtime_service_alarm{instance="a",alarm="reload"}', values: 0 1x9}
      - {series: 'deadtime_service_alarm{instance="a",alarm="overload"}', values: 0 1 1 0x7}
    alert_rule_test:
      - {eval_time: 0m, alertname: CertificateExpiring, exp_alerts: []}
      - {eval_time: 1m, alertname: SecondWriter, exp_alerts: []}
      - {eval_time: 1m, alertname: StateNotStored, exp_alerts: []}
      - {eval_time: 5m, alertname: ServiceAlarm, exp_alerts: []}
      - eval_time: 7m
        alertname: SecondWriter
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, alarm: rival}
            exp_annotations:
              summary: Another daemon writes to a device of a.
              action: Stop one of the two, and give each PLC to one daemon only.
      - eval_time: 7m
        alertname: StateNotStored
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, alarm: storage}
            exp_annotations:
              summary: The daemon at a cannot store its state.
              action: Free or repair the disk of state_dir before the next restart, or changes are lost.
      - eval_time: 7m
        alertname: CertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, alarm: certificate}
            exp_annotations:
              summary: An OPC UA certificate of a expires soon.
              action: Renew the certificate that the faceplate names, and trust it on the other side.
      - eval_time: 7m
        alertname: ServiceAlarm
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, alarm: reload}
            exp_annotations:
              summary: The daemon at a has the alarm reload.
              action: Follow the remedy that the faceplate or `deadtime status` gives.

  - name: A process alarm has one alert, unless it is shelved
    interval: 1m
    input_series:
      - {series: 'deadtime_alarm{loop="A",alarm="pv_high"}', values: 1x9}
      - {series: 'deadtime_alarm{loop="A",alarm="pv_high_high"}', values: 1x9}
      - {series: 'deadtime_alarm{loop="B",alarm="deviation"}', values: 1x9}
      - {series: 'deadtime_alarm{loop="C",alarm="pv_low"}', values: 1x9}
      - {series: 'deadtime_alarm_shelved{loop="C",alarm="pv_low"}', values: 1x9}
      - {series: 'deadtime_alarm{loop="D",alarm="no_link"}', values: 1x9}
      - {series: 'deadtime_alarm{loop="D",alarm="interrupted"}', values: 1x9}
    alert_rule_test:
      - {eval_time: 7m, alertname: LoopAlarm, exp_alerts: []}
      - {eval_time: 7m, alertname: ForcedToManual, exp_alerts: []}
      - eval_time: 0m
        alertname: ProcessInDanger
        exp_alerts:
          - exp_labels: {severity: critical, loop: A, alarm: pv_high_high}
            exp_annotations:
              summary: The PV of loop A is at its limit pv_high_high.
              action: Bring the process back at once, in manual if need be.
      - eval_time: 0m
        alertname: ProcessAlarm
        exp_alerts:
          - exp_labels: {severity: warning, loop: B, alarm: deviation}
            exp_annotations:
              summary: The PV of loop B is at its limit deviation.
              action: Check the process, the loop's mode and its set point.

  - name: Each alarm of a loop has one alert
    interval: 1m
    input_series:
      - {series: 'deadtime_alarm{loop="A",alarm="bad_pv"}', values: 0 1x9}
      - {series: 'deadtime_alarm{loop="B",alarm="bad_pv"}', values: 0 1 0x8}
      - {series: 'deadtime_alarm{loop="B",alarm="no_response"}', values: _ 1x9}
      - {series: 'deadtime_alarm{loop="C",alarm="plc_control"}', values: _ 1x9}
      - {series: 'deadtime_alarm{loop="D",alarm="retune"}', values: 0 1x9}
      - {series: 'deadtime_alarm{loop="E",alarm="bad_disturbance"}', values: _ 1x9}
    alert_rule_test:
      - {eval_time: 0m, alertname: RetuneNeeded, exp_alerts: []}
      - {eval_time: 0m, alertname: ForcedToManual, exp_alerts: []}
      - {eval_time: 1m, alertname: BadSignal, exp_alerts: []}
      - {eval_time: 5m, alertname: PlcHasControl, exp_alerts: []}
      - eval_time: 7m
        alertname: BadSignal
        exp_alerts:
          - exp_labels: {severity: critical, loop: A, alarm: bad_pv}
            exp_annotations:
              summary: Loop A cannot control (bad_pv).
              action: Check the instrument, and the tag with `deadtime check`. Then select auto again.
      - eval_time: 7m
        alertname: ForcedToManual
        exp_alerts:
          - exp_labels: {severity: critical, loop: B, alarm: no_response}
            exp_annotations:
              summary: Loop B was put in manual (no_response).
              action: Read the cause on its faceplate and check the process. Then select auto.
      - eval_time: 7m
        alertname: PlcHasControl
        exp_alerts:
          - exp_labels: {severity: warning, loop: C, alarm: plc_control}
            exp_annotations:
              summary: The PLC has control of loop C.
              action: Find out why it took over, hand back at the PLC, then select auto.
      - eval_time: 7m
        alertname: RetuneNeeded
        exp_alerts:
          - exp_labels: {severity: warning, loop: D, alarm: retune}
            exp_annotations:
              summary: Loop D no longer fits its model (retune).
              action: Check the valve for stiction, then run an autotune.
      - eval_time: 7m
        alertname: LoopAlarm
        exp_alerts:
          - exp_labels: {severity: warning, loop: E, alarm: bad_disturbance}
            exp_annotations:
              summary: Loop E has the alarm bad_disturbance.
              action: Follow the remedy on its faceplate.

  - name: A stopped PLC is one alert for all its loops
    interval: 1m
    input_series:
      - {series: 'deadtime_loop_info{loop="A",device="plc1"}', values: 1x5}
      - {series: 'deadtime_loop_info{loop="B",device="plc1"}', values: 1x5}
      - {series: 'deadtime_loop_info{loop="C",device="plc2"}', values: 1x5}
      - {series: 'deadtime_alarm{loop="A",alarm="plc_stopped"}', values: _ 1x4}
      - {series: 'deadtime_alarm{loop="B",alarm="plc_stopped"}', values: _ 1x4}
    alert_rule_test:
      - {eval_time: 1m, alertname: PlcStopped, exp_alerts: []}
      - eval_time: 3m
        alertname: PlcStopped
        exp_alerts:
          - exp_labels: {severity: critical, device: plc1}
            exp_annotations:
              summary: The program of plc1 has stopped, so its loops are in hold.
              action: Put the PLC in RUN. Then select auto again.

  - name: An MV that stays at a limit alerts; one that visits it does not
    interval: 1m
    input_series:
      - {series: 'deadtime_limit_seconds_total{loop="A"}', values: 0+60x35}
      - {series: 'deadtime_limit_seconds_total{loop="B"}', values: 0+30x35}
    alert_rule_test:
      - {eval_time: 20m, alertname: OutputAtLimit, exp_alerts: []}
      - eval_time: 35m
        alertname: OutputAtLimit
        exp_alerts:
          - exp_labels: {severity: warning, loop: A}
            exp_annotations:
              summary: The MV of loop A stays at a limit.
              action: Check that the set point can be reached, and the valve, its supply and mv_range.

  - name: A failed autotune alerts for a while; an aborted one does not
    interval: 1m
    input_series:
      - {series: 'deadtime_autotunes_total{loop="A",outcome="failed"}', values: 0 0 1x20}
      - {series: 'deadtime_autotunes_total{loop="B",outcome="aborted"}', values: 0 0 1x20}
    alert_rule_test:
      - eval_time: 3m
        alertname: AutotuneFailed
        exp_alerts:
          - exp_labels: {severity: warning, loop: A, outcome: failed}
            exp_annotations:
              summary: An autotune of loop A failed. The old tuning is still in use.
              action: Follow the remedy on its faceplate, then run it again.
      - {eval_time: 20m, alertname: AutotuneFailed, exp_alerts: []}
