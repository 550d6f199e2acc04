"""What a person reads: metrics files, pictures and dashboards."""
