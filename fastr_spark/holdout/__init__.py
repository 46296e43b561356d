"""The one way to hold rows out: splits, trivial rivals, metrics and the calibration of bands."""
