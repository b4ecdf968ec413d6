"""A frozen view of a feeder to its result: the estimates, the status and the reasons for it."""
