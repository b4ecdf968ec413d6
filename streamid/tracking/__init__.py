"""One feeder's state, which is a function of its messages, in order, and of nothing else."""
