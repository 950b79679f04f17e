"""Equilibrium after a change to the markets."""
