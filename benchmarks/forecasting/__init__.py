"""The scoreboard of forecasts."""
