"""Alerts on a live stream of events."""
