"""An OpenADR 3.0 and 3.1 client (VEN): fetches events from a server (VTN), and reads them."""
