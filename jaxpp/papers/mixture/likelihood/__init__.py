"""How a mixture sees each type of data: the kernel at the events, and its integral against the exposure."""
