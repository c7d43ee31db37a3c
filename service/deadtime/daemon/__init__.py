"""Runs the loops of a config: scans, connections, commands, stored state, start and stop.

`service.Daemon` is the entry. Its `Loader` builds a `RunningLoop` for each loop of the config, and
its `Scanner` gives them to one `ScanGroup` for each `Device` and scan period.
"""
