"""How numba compiles and runs our kernels."""
