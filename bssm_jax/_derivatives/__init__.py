"""The implicit and the unrolled derivative of a run."""
