"""The routes that solve with shifts of A, whose work does not grow with its stiffness."""
