"""The external sort that turns pieces of nonzeros, in any order, into a store."""
