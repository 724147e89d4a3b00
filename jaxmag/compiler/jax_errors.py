"""Errors for which JAX has no class of their own, so that only their words tell them apart."""


def is_refusal_of_reverse_mode(error: Exception) -> bool:
    """Whether JAX has refused to differentiate a loop whose length is data."""
    return "reverse-mode" in str(error).lower()


def is_refusal_by_shard_map(error: Exception) -> bool:
    """Whether `jax.shard_map` has refused a loop that begins with the same values on all devices.

    It does so unless it is given `check_vma=False`.
    """
    message = str(error)
    return "manual axis" in message or "manual axes" in message
