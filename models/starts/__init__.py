"""Quick estimates from which fits start.

Start with loglinear.py, the weighted linear fit. guesses.py reads fibres and free water off its
tensor, and moment_templates.py matches two fibres against a table.
"""
