"""Choose a setting on training models, and measure it on held-out ones."""
