"""What results mean: statistics, rankings and calibration."""
