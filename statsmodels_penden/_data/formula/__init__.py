"""From the text of a formula to a design: the only code that knows formulaic."""
