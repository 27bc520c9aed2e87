"""From probabilities to habitat classes, and from classes to strata."""
