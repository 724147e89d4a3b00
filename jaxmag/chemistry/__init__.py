"""Elements, isotopes and bonds: what is known of a molecule without any model."""
