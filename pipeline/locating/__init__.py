"""What `locate` reads and writes: logs, live stations, a synthetic hunt, and its fixes."""
