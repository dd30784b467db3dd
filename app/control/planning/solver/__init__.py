"""The linear programmes, and HiGHS, which solves them."""
