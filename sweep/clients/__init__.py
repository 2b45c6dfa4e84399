"""The engine as a solver for Pyomo, AMPL and JuMP."""
