"""Long jobs that compute, save as they go, and resume."""
