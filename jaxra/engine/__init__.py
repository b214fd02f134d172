"""Pure JAX: the RA block, the loop over blocks, and the sums over what happened.

A *cell* is one BS with its UEs, and a *trial* is one cell or one network of them. The released fields
`trial` and the `Trial…` array types index the cells of a batch, which in one cell is the same thing.
A *row* of the table holds a UE, and a *slot* holds a row that is due in one block. A *scan* is a stretch of
blocks that runs as one program. New UEs are *seated* in free rows before it, and each block *visits* the
rows that are due, which then take their *turn*.
"""
