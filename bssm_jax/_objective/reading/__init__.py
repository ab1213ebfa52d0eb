"""The rules that read a kink off a jaxpr, by what its operations compute."""
