"""The methods, and the three parts from which a BSSM is made: beta, scaling and boost."""
