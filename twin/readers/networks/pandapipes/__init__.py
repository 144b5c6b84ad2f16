"""Gas and heat networks from the JSON of pandapipes, which is read as data and never imported."""
