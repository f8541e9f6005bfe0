"""The compiled kernels. They know arrays, and nothing of models or data files."""
