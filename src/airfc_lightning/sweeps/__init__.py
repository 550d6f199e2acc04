"""Many runs: planning, stacks, workers and the summary."""
