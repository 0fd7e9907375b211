"""What a station has heard, in SQLite. docs/formats.md gives the tables."""
