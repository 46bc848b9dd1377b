"""`DerivativeFree`: Newton's method on differences of f, taken on common samples."""
