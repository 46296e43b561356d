"""What a fitted model gives: store, scoring, effects, recommendations, report."""
