"""Compiles PyTensor graphs with static shapes to machine code that allocates nothing.

``translate`` turns a graph into the array expressions of ``ir``; ``schedule`` fuses those into
loops and gives them memory; ``emit`` writes the loops as LLVM IR; ``jit`` compiles and caches it.
``function`` and ``kernel`` call the result. Every value is a double, truth values and indices too.
"""
