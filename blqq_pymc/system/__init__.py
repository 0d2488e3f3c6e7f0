"""The process and its machine: cores, memory, threads, Ctrl-C, progress and output files."""
