"""The experiments of scripts/job-failover."""
