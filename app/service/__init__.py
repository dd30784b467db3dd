"""The use cases. The write path is in this folder, and the subpackages build on it."""
