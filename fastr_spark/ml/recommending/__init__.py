"""A recommender: a model of clicks, whose scores only rank."""
