"""Measurements of jaxbilevel beside its peers. Run `python -m benchmarks --help`."""
