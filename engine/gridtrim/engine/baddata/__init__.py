"""The search for bad meters: exact least trimmed squares on subsystems and pockets."""
