"""Feasible sets: projections, faces and the room left for a boost."""
