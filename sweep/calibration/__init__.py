"""Choose a setting on some models, and say what it is worth on others."""
