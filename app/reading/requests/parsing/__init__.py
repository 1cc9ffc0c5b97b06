"""From a log's text to a `RequestLog`. To add a format, write its reader and list it in `formats.FORMATS`."""
