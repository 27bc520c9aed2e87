"""What a habitat model is: its samples, folds, scores, storage and maps."""
