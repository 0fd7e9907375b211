"""What each address of a station, or of `locate`, answers."""
