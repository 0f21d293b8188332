"""Phase retrieval: Gerchberg-Saxton, the MAP fit and its goodness."""
