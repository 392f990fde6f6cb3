"""Helpers that know nothing of epidemics: files, caches, hashes and the two library stacks."""
