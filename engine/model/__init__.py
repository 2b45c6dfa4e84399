"""Models: written in Python or read from .nl, then compiled into rows, terms and derivatives."""
