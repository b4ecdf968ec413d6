"""The refined estimate: branch admittances, instrument errors and noise by maximum likelihood.

docs/method.md derives the model. It works from the running moments alone.
"""
