"""The ways to run many starts. All give the same answers, up to rounding."""
