"""What a run stands on: machines and their limits, the cluster, and places to keep files."""
