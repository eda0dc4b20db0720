"""Guo, Hu, Xu and Zhang's first-order solvers, which move the coefficients and the shapes in turn."""
