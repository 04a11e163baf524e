"""Statistics of distributions on bins, which carry their influence functions along."""
