"""Stream blocks, their messages and kernels. No sockets, threads, files or clocks."""
