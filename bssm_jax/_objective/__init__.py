"""From the user's functions to a value and a subgradient on the flat vector."""
