"""Choose the components from the pooled response."""
