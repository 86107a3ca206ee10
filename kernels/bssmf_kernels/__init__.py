"""The compiled code of bssmf: arrays in, arrays out. Private, and it checks no input."""
