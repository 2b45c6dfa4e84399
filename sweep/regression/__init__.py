"""Regression testing: baselines, comparisons, and why a run stopped where it did."""
