"""The statistic, its bootstrap, the sums, their significance and the candidates."""
