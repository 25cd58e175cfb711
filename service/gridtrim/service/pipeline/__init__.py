"""From a closed frame to its result, live or replayed."""
