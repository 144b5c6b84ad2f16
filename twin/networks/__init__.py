"""The physics of each network: arrays in, arrays out."""
