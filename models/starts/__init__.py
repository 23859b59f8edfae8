"""Quick estimates from which fits start. All build on the linear fit in loglinear.py."""
