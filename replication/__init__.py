"""The published results beside ours. `python -m replication` rebuilds docs/replication.md and its figures."""
