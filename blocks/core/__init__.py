"""What every block speaks: the stream, its messages, records, sources and errors."""
