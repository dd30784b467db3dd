"""Clients of other servers and devices, such as price publishers and meters. They store nothing."""
