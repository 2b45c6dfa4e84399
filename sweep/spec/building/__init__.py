"""Build each Python model once. What is hashed, stored and sent is the model, not its code."""
