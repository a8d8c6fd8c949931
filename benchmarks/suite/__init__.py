"""The asv suite: fastkrig alone, from commit to commit."""
