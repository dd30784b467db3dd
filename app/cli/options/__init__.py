"""Flags that several commands have in common, and the code that reads them."""
