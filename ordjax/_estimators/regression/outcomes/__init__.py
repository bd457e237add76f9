"""What a regression reads and predicts when its response is a category or a survival time."""
