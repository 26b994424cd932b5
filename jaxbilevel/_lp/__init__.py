"""Linear programs and polytopes from the host, with no bilevel meaning."""
