"""A strict stand-in for CuPy, which runs the unchanged CUDA kernels on the CPU."""
