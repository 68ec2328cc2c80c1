"""How the profiles of an item blend: as probabilities, or as cumulative log odds."""
