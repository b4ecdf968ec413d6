"""The daemon: Kafka in and out, metrics and HTTP."""
