"""How the instrument is learned from frames, and what explains a poor fit."""
