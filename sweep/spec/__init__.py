"""Specs: which models to run, with which settings."""
