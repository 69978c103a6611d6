"""Files, frames and arrays, read block by block into pieces of nonzeros for the sort."""
