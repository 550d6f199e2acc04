"""Reading users' array files safely, and writing ours atomically."""
