"""An OpenADR 3.0 and 3.1 client (VEN): its requests, and the meaning of what it is sent."""
