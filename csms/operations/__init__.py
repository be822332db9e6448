"""How an admin operation is declared, checked and audited."""
