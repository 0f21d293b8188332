"""What comes before and after a run: plans, nights and tables of measures."""
