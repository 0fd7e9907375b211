"""The commands. Each takes its arguments and the options given, and returns the exit status."""
