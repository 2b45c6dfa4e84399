"""What results mean: statistics, the quality of answers, and rankings."""
