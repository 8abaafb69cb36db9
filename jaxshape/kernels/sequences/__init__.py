"""Sorting, selection, scans, sums, runs and queues."""
