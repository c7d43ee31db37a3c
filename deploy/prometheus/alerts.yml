# critical: a loop has lost automatic control, or its PV is at a high-high or low-low limit.
# warning: it still controls, but needs attention. An alarm that is shelved raises no alert.
groups:
  - name: deadtime-service
    rules:
      - alert: DaemonDown
        expr: up{job="deadtime"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon at {{ $labels.instance }} does not answer.
          action: Check that each PLC has taken over, then read the daemon's log and start it.

      # Otherwise a daemon that service discovery has dropped would end every alert in silence.
      - alert: DaemonMissing
        expr: absent(up{job="deadtime"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no target in the job deadtime.
          action: Check the scrape config and that the daemon is deployed.

      - alert: DaemonRestarting
        expr: changes(process_start_time_seconds{job="deadtime"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: The daemon at {{ $labels.instance }} keeps restarting.
          action: Read its log for a watchdog time-out, a failed probe or a memory limit.

      - alert: DeviceDown
        expr: >-
          deadtime_device_up == 0
          unless on (instance, device) deadtime_service_alarm_shelved{alarm="no_link"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Device {{ $labels.device }} does not answer, so its loops are in hold.
          action: Check the PLC and the network, and run `deadtime check`. Then select auto again.

      - alert: LinkUnstable
        expr: >-
          changes(deadtime_link_errors_total[15m]) >= 3
          and min_over_time(deadtime_device_up[15m]) == 1
          or changes(deadtime_device_up[15m]) >= 6
        labels: {severity: warning}
        annotations:
          summary: The link to {{ $labels.device }} keeps dropping.
          action: Check the cable and the PLC's connection limit, or raise the device's timeout.

      - alert: ScansMissed
        expr: >-
          rate(deadtime_scans_missed_total[5m])
          / (rate(deadtime_scans_missed_total[5m]) + rate(deadtime_scans_total[5m])) > 0.01
          and deadtime_device_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Device {{ $labels.device }} misses {{ $value | humanizePercentage }} of its scans.
          action: Lengthen the scan, or move loops to another daemon. `deadtime check` times the PLC.

      - alert: SecondWriter
        expr: >-
          deadtime_service_alarm{alarm="rival"} == 1
          unless on (instance, alarm) deadtime_service_alarm_shelved
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Another daemon writes to a device of {{ $labels.instance }}.
          action: Stop one of the two, and give each PLC to one daemon only.

      - alert: StateNotStored
        expr: >-
          deadtime_service_alarm{alarm="storage"} == 1
          unless on (instance, alarm) deadtime_service_alarm_shelved
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The daemon at {{ $labels.instance }} cannot store its state.
          action: Free or repair the disk of state_dir before the next restart, or changes are lost.

      - alert: CertificateExpiring
        expr: >-
          deadtime_service_alarm{alarm="certificate"} == 1
          unless on (instance, alarm) deadtime_service_alarm_shelved
        labels: {severity: warning}
        annotations:
          summary: An OPC UA certificate of {{ $labels.instance }} expires soon.
          action: Renew the certificate that the faceplate names, and trust it on the other side.

      - alert: ServiceAlarm
        expr: >-
          deadtime_service_alarm{alarm!~"rival|storage|certificate"} == 1
          unless on (instance, alarm) deadtime_service_alarm_shelved
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The daemon at {{ $labels.instance }} has the alarm {{ $labels.alarm }}.
          action: Follow the remedy that the faceplate or `deadtime status` gives.

  # A lost link or a second writer raises an alarm on every loop, and one alert above.
  - name: deadtime-loops
    rules:
      - alert: BadSignal
        expr: >-
          deadtime_alarm{alarm=~"bad_pv|bad_mv|bad_permit|bad_flow|write_refused"} == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Loop {{ $labels.loop }} cannot control ({{ $labels.alarm }}).
          action: Check the instrument, and the tag with `deadtime check`. Then select auto again.

      - alert: PlcStopped
        expr: >-
          count by (job, instance, device) (
            deadtime_loop_info and on (instance, loop) deadtime_alarm{alarm="plc_stopped"} == 1
          ) unless on (instance, device) deadtime_service_alarm_shelved{alarm="plc_stopped"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The program of {{ $labels.device }} has stopped, so its loops are in hold.
          action: Put the PLC in RUN. Then select auto again.

      - alert: ForcedToManual
        expr: >-
          deadtime_alarm{
            alarm=~"interrupted|mv_changed|taken_over|no_response|fault|config_changed"
          } == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
          unless on (instance, loop) deadtime_alarm{alarm=~"no_link|rival|plc_stopped"} == 1
        labels: {severity: critical}
        annotations:
          summary: Loop {{ $labels.loop }} was put in manual ({{ $labels.alarm }}).
          action: Read the cause on its faceplate and check the process. Then select auto.

      # These have no `for`, since the loop's own `delay` has passed already.
      - alert: ProcessInDanger
        expr: >-
          deadtime_alarm{alarm=~"pv_high_high|pv_low_low"} == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
        labels: {severity: critical}
        annotations:
          summary: The PV of loop {{ $labels.loop }} is at its limit {{ $labels.alarm }}.
          action: Bring the process back at once, in manual if need be.

      - alert: ProcessAlarm
        expr: >-
          deadtime_alarm{alarm=~"pv_high|pv_low|deviation"} == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
          unless on (instance, loop) (
            deadtime_alarm{alarm=~"pv_high_high|pv_low_low"} == 1
            unless on (instance, loop, alarm) deadtime_alarm_shelved
          )
        labels: {severity: warning}
        annotations:
          summary: The PV of loop {{ $labels.loop }} is at its limit {{ $labels.alarm }}.
          action: Check the process, the loop's mode and its set point.

      - alert: PlcHasControl
        expr: >-
          deadtime_alarm{alarm="plc_control"} == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The PLC has control of loop {{ $labels.loop }}.
          action: Find out why it took over, hand back at the PLC, then select auto.

      - alert: RetuneNeeded
        expr: >-
          deadtime_alarm{alarm=~"retune|fallback"} == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
        labels: {severity: warning}
        annotations:
          summary: Loop {{ $labels.loop }} no longer fits its model ({{ $labels.alarm }}).
          action: Check the valve for stiction, then run an autotune.

      - alert: LoopAlarm
        expr: >-
          deadtime_alarm{
            alarm!~"starting|no_link|rival|plc_stopped|plc_control|retune|fallback",
            alarm!~"bad_pv|bad_mv|bad_permit|bad_flow|write_refused",
            alarm!~"interrupted|mv_changed|taken_over|no_response|fault|config_changed",
            alarm!~"pv_high_high|pv_low_low|pv_high|pv_low|deviation"
          } == 1
          unless on (instance, loop, alarm) deadtime_alarm_shelved
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Loop {{ $labels.loop }} has the alarm {{ $labels.alarm }}.
          action: Follow the remedy on its faceplate.

      - alert: OutputAtLimit
        expr: rate(deadtime_limit_seconds_total[10m]) > 0.9
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: The MV of loop {{ $labels.loop }} stays at a limit.
          action: Check that the set point can be reached, and the valve, its supply and mv_range.

      - alert: AutotuneFailed
        expr: increase(deadtime_autotunes_total{outcome="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: An autotune of loop {{ $labels.loop }} failed. The old tuning is still in use.
          action: Follow the remedy on its faceplate, then run it again.
