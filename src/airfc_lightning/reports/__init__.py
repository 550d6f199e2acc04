"""What a person reads: metrics files, pictures, W&B runs, and the paper's figures."""
