"""Searches: which of many candidates are winners, found with the fewest visitors?"""
