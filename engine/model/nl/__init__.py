"""AMPL's .nl and .sol files, as D. M. Gay describes them in "Writing .nl Files" (2005)."""
