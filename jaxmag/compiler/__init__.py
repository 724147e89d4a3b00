"""The only room that knows how XLA compiles, and what JAX does inside."""
