"""Small matrices: a kernel is recorded once, as a tape.

On the CPU a loop in C replays the tape. For a device it becomes the text of one kernel. None of
this knows what the kernel computes.
"""
