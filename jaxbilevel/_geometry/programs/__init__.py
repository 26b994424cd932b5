"""Linear programs and polytopes, with no bilevel meaning."""
