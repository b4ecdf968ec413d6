"""Simulated μPMU feeds with a known Y. Use it through `streamid simulate`; the modules are internal."""
