"""How people ask: the HTTP service, the command line and the files they read and write."""
