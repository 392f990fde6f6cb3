"""Static-shape PyTensor graphs to allocation-free machine code.

``translate`` turns a graph into the array expressions of ``ir``; ``schedule`` fuses those into
loops and gives them memory; ``emit`` writes the loops as LLVM IR; ``jit`` compiles and caches it.
Every value is a double, truth values and indices included.
"""
