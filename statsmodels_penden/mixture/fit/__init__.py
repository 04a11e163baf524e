"""From weighted rows to an estimate: arrays in, arrays out."""
