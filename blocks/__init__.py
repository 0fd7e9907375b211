"""Stream blocks, one a file. No sockets, threads, files or clocks."""
