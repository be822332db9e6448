"""SEPA direct debits. `settling` books what the bank did with them."""
