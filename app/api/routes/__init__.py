"""One module per topic: parse, call the service, present."""
