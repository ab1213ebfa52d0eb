"""The entry points. Input is checked and flattened here, once."""
