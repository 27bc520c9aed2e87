"""What habitatrf stores for itself: arrays, layers, stacks and checksums."""
