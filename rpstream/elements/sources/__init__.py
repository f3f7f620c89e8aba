"""Where strain comes from. Each source yields strain and gaps with no hole between them."""
