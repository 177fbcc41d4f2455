"""Small matrices on the CPU: a kernel is recorded once, and a loop in C replays it.

Neither the recorder nor the machine knows what the kernel computes.
"""
