"""What depends on the operating system, and the starting of other processes."""
