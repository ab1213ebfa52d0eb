"""What several problems share: checks of data, robust statistics and pieces of DC splits."""
