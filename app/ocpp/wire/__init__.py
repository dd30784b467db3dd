"""What goes over the socket. We are strict in what we send, and tolerant in what we take."""
