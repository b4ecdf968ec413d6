"""The refined estimate: a regression of voltages on currents, whose coefficients are those of a network of lines.

docs/method.md has the equations. It works from the running moments alone. Start at fit.py.
"""
