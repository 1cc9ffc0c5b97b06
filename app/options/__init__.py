"""Each operation's options, declared once: the API's query parameters and the command line's flags."""
