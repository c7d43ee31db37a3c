"""Scans, reconnects, stored state, start and stop."""
