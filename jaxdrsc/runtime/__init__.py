"""Compiled programs, threads, devices, deadlines, progress and Ctrl-C. It knows no study."""
