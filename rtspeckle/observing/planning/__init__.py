"""What a night will give, from a model of its light and its noise."""
