"""One feeder's state, by fault detection and isolation. Start at states.py; docs/events.md has the same table.

tuple ─▶ residual ──▶ detect ───▶ isolate ───▶ adapt ─────▶ moments ─▶ estimate
         residual.py  baseline.py hypotheses/  knowledge.py epoch.py
"""
