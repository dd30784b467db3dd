"""One module for each subject: parse the request, call the service, present the answer."""
