"""Where a run goes: the iterates, as a function of the model and the path controls alone."""
