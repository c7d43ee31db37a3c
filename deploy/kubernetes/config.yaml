# The PLCs of one group and their loops. No PLC may appear in two groups.
apiVersion: v1
kind: ConfigMap
metadata:
  name: deadtime
  labels:
    app.kubernetes.io/name: deadtime
data:
  deadtime.toml: |
    [service]
    listen = "0.0.0.0:9760"
    state_dir = "/var/lib/deadtime"

    [devices.plc1]
    url = "modbus-tcp://plc1.example:502"
    # The PLC's watchdog needs it, and a second daemon that sees it moving writes nothing.
    heartbeat = "holding:100"

    [loops.TIC101]
    device = "plc1"
    scan = 1.0
    unit = "°C"
    pv = "holding:0"
    mv = "holding:2"
    pv_range = [0, 200]
    # Long enough for a roll-out to pull the image and move the volume.
    resume_within = 180
