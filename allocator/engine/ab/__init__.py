"""A/B tests: is this variant better than the control, and by how much?"""
