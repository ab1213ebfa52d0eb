"""Pytrees, numerics and input checks, which every other layer uses."""
