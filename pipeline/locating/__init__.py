"""What `locate` reads: logs, live stations, and a synthetic hunt."""
