"""The paper's algorithm, its derivatives, and the operations that wrap them."""
