"""Tables and reports, for the command line and the API."""
